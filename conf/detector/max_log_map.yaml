# BCJR with the best path in place of the sum over paths.
max_log_map:
  _target_: zcnn.BCJR
  max_log: true
  tail_biting: wrap  # or exact, which costs the square of the states
  spread: null  # k_v: bins kept on each side of a fractional Doppler
  leakage: null  # or the share of a path's power that may be left out
