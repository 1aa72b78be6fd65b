_target_: zcnn.RayleighChannel
delays: [0, 1, 2, 3, 4]
max_doppler: 1.0
fractional: false
