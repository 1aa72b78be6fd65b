# @package _global_
# 16-QAM in short frames, where ill-conditioned channels cause most errors.
defaults:
  - override /waveform: zc
  - override /constellation: qam16
  - override /channel: rayleigh_slow

n: 64
snr_db: "14:4:30"
