# VAMP with time to converge. Tuned by `zcnn tune vamp_long`.
vamp_long:
  _target_: zcnn.VAMP
  iterations: 40
  damping: 0.75
