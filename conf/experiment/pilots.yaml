# @package _global_
# The qpsk scenario, with the channel estimated from embedded pilots.
defaults:
  - override /waveform: zc
  - override /constellation: qpsk
  - override /channel: rayleigh
  - override /csi: pilot

n: 256
snr_db: "6:4:22"
