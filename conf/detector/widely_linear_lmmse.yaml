# LMMSE that knows BPSK is real, O(N³).
widely_linear_lmmse:
  _target_: zcnn.WidelyLinearLMMSE
