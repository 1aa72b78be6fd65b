# @package _global_
# Three reflectors inside a long prefix. `zcnn sense` finds their ranges and speeds.
defaults:
  - override /waveform: zc
  - override /constellation: qpsk
  - override /channel: three_targets
  - override /csi: perfect

n: 256
prefix: 16
snr_db: "-10:5:20"
