gnn:
  _target_: zcnn.load_detector
  source: gnn # shipped weights
