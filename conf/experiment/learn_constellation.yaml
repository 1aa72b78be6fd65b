# @package _global_
# Learn 16 points together with the receiver, starting from 16-QAM.
defaults:
  - override /waveform: zc
  - override /constellation: qam16_trainable
  - override /channel: rayleigh_slow

n: 64
snr_db: "14:4:22"
