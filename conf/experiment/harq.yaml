# @package _global_
# Root hopping where paths collide. OCDM, which is root 1, puts a path on tap delay + Doppler, and root 63 on
# delay - Doppler. Either joins two of the three paths equally often, but never the same two.
defaults:
  - override /waveform: ocdm
  - override /constellation: bpsk
  - override /channel: rayleigh_integer

n: 64
snr_db: "2:2:12"
harq:
  transmissions: 2
  root_hopping: true
  roots: [63]
