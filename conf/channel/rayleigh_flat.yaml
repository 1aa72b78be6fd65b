defaults:
  - rayleigh
  - _self_

delays: [0]
max_doppler: 0.0
