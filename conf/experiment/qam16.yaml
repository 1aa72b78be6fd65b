# @package _global_
# 16-QAM over three paths with fractional Doppler of up to 2 bins.
defaults:
  - override /waveform: zc
  - override /constellation: qam16
  - override /channel: rayleigh

n: 256
snr_db: "14:4:30"
