neural_bcjr:
  _target_: zcnn.load_detector
  source: neural_bcjr # shipped weights
