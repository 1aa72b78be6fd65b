unfolded:
  _target_: zcnn.load_detector
  source: unfolded # the shipped weights for the link's constellation
  iterations: null # null keeps the model's own
  search: null
