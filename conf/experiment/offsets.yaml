# @package _global_
# The qpsk scenario with a frequency and a timing offset, which the pilots find as part of the channel.
defaults:
  - override /waveform: zc
  - override /constellation: qpsk
  - override /channel: rayleigh
  - override /csi: pilot

n: 256
prefix: 3
snr_db: "6:4:22"

impairments:
  frequency_offset: 0.1
  timing_offset: 1
