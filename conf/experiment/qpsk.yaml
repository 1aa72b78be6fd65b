# @package _global_
# QPSK over three paths with fractional Doppler of up to 2 bins.
defaults:
  - override /waveform: zc
  - override /constellation: qpsk
  - override /channel: rayleigh

n: 256
snr_db: "6:4:18"
