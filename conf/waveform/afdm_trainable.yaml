# A tenth of the chirp rate that the design rule would take, as a poor start to learn from.
defaults:
  - afdm

c1: 0.004
trainable: true
