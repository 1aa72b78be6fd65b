# MAP detection on the chirp-domain trellis of ZC, OCDM and AFDM.
bcjr:
  _target_: zcnn.BCJR
  max_log: false
  log_domain: false
  tail_biting: wrap  # or exact, which costs the square of the states
  spread: null  # k_v: bins kept on each side of a fractional Doppler
  leakage: null  # or the share of a path's power that may be left out
