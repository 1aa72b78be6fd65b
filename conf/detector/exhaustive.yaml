# The exact posterior for any waveform, on frames of at most 24 bits.
exhaustive:
  _target_: zcnn.Exhaustive
  max_log: false  # true decides for the maximum-likelihood frame, and is faster
