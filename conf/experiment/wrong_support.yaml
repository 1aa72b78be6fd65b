# @package _global_
# The qpsk scenario for a receiver that was designed for 1.8 bins of Doppler, and meets 2.
defaults:
  - override /waveform: zc
  - override /constellation: qpsk
  - override /channel: rayleigh
  - override /csi: pilot

n: 256
snr_db: "6:4:22"

impairments:
  assumed_max_doppler: 1.8
