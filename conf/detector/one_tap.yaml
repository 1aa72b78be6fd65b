# One weight for each subcarrier: OFDM's usual equalizer.
one_tap:
  _target_: zcnn.OneTap
