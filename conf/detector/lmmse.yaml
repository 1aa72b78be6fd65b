# Linear MMSE, solved in time.
lmmse:
  _target_: zcnn.LMMSE
  variance: exact  # or mean: one error variance a frame, which is faster
