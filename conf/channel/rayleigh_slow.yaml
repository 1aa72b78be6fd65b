defaults:
  - rayleigh
  - _self_

max_doppler: 1.0
