# @package _global_
# Turbo equalization on the `qam16` scenario, with one codeword in each frame.
defaults:
  - override /waveform: zc
  - override /constellation: qam16
  - override /channel: rayleigh
  - override /code: conv

n: 256
snr_db: "12:2:20"
turbo:
  iterations: 4
