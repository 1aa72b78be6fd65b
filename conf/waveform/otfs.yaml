_target_: zcnn.OTFS
delay_bins: null # set either side, or neither for the squarest grid
doppler_bins: null
