# @package _global_
# BPSK over three paths with integer Doppler: small enough for a full trellis.
defaults:
  - override /waveform: zc
  - override /constellation: bpsk
  - override /channel: rayleigh_integer

n: 256
snr_db: "2:4:14"
