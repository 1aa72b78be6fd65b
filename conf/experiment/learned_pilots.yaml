# @package _global_
# The qam16 scenario on estimated channels, with a pilot SNR of 40 dB.
defaults:
  - override /waveform: zc
  - override /constellation: qam16
  - override /channel: rayleigh
  - override /csi: pilot_40db

n: 256
snr_db: "18:4:30"
