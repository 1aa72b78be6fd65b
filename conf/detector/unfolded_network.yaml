unfolded_network: # the shipped network alone, without the search in doubtful frames
  _target_: zcnn.load_detector
  source: unfolded
  search: 0
