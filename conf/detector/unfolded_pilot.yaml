unfolded_pilot:
  _target_: zcnn.load_detector
  source: unfolded_pilot # shipped weights, trained on estimated channels
