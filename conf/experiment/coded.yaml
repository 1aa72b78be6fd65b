# @package _global_
# QPSK under the rate-1/2 convolutional code. `code.frames=4` interleaves each codeword over four frames.
defaults:
  - override /waveform: zc
  - override /constellation: qpsk
  - override /channel: rayleigh
  - override /code: conv

n: 256
snr_db: "4:2:12"
