conv:
  _target_: zcnn.load_detector
  source: conv # shipped weights
