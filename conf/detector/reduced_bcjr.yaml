# A trellis within a budget of states, for any channel and constellation on ZC, OCDM and AFDM.
reduced_bcjr:
  _target_: zcnn.ReducedBCJR
  states: 256
  iterations: 5
  damping: 0.5
