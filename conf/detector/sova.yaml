# Viterbi with a reliability for each bit.
sova:
  _target_: zcnn.SOVA
  depth: null  # of the traceback, in symbols; null waits until the survivors have merged
  tail_biting: wrap  # or exact, which costs the square of the states
  spread: null  # k_v: bins kept on each side of a fractional Doppler
  leakage: null  # or the share of a path's power that may be left out
