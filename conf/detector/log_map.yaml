# BCJR in logarithms throughout: slower, and its LLRs have no ceiling.
log_map:
  _target_: zcnn.BCJR
  log_domain: true
  tail_biting: wrap  # or exact, which costs the square of the states
  spread: null  # k_v: bins kept on each side of a fractional Doppler
  leakage: null  # or the share of a path's power that may be left out
