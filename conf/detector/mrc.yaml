# An iterative maximum-ratio-combining rake. Tuned by `zcnn tune mrc`.
mrc:
  _target_: zcnn.MRC
  iterations: 10
  damping: 0.0
  noise_scale: 2.0
  spread: 1
