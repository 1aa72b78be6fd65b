# The textbook LMMSE, with a prior variance for each symbol, O(N³).
dense_lmmse:
  _target_: zcnn.DenseLMMSE
