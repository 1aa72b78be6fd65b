# @package _global_
# Learn AFDM's chirp rates together with the receiver, starting from a poor c1.
defaults:
  - override /waveform: afdm_trainable
  - override /constellation: qpsk
  - override /channel: rayleigh_slow

n: 64
snr_db: "10:4:18"
