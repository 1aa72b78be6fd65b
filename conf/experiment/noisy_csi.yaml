# @package _global_
# The qpsk scenario, with Gaussian errors on the gains that the receiver is given.
defaults:
  - override /waveform: zc
  - override /constellation: qpsk
  - override /channel: rayleigh
  - override /csi: noisy

n: 256
snr_db: "6:4:22"
