# Expectation propagation, O(N³). Tuned by `zcnn tune ep`.
ep:
  _target_: zcnn.EP
  iterations: 10
  damping: 0.95
  tolerance: 1.0e-3
