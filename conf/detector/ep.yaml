# Expectation propagation, O(N³). Tuned by `zcnn tune ep`.
ep:
  _target_: zcnn.EP
  iterations: 20
  damping: 0.98
  tolerance: 1.0e-3
