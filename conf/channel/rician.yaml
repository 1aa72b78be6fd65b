defaults:
  - rayleigh
  - _self_

_target_: zcnn.RicianChannel
k_factor_db: 10.0 # of the first path, or a list with that of each path
los_doppler: 0.7 # the line of sight's Doppler over max_doppler
