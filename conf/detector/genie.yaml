genie:
  _target_: zcnn.GenieBound
