# An iterative maximum-ratio-combining rake. Tuned by `zcnn tune mrc`.
mrc:
  _target_: zcnn.MRC
  iterations: 5
  damping: 0.0
  noise_scale: 3.0
  spread: 1
