# The mix of the shipped weights: one model for many waveforms, lengths and channels.
defaults:
  - scenario

waveforms: [zc, ocdm, afdm, otfs]
n: [48, 64, 81, 128, 256]
max_doppler: [0.0, 2.0]
paths: [1, 6]
max_delay: 4
fractional_share: 0.7
scenario_share: 0.5
