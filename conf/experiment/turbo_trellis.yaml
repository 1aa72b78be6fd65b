# @package _global_
# Turbo equalization on the `trellis` scenario, where BCJR is the optimal detector.
defaults:
  - override /waveform: zc
  - override /constellation: bpsk
  - override /channel: rayleigh_integer
  - override /code: conv

n: 256
snr_db: "2:2:10"
turbo:
  iterations: 4
