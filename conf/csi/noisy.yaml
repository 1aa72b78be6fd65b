# The receiver is given its paths with Gaussian errors.
_target_: zcnn.NoisyCSI
nmse_db: -20.0 # the gains' error power over the channel's mean power
doppler_std: 0.0 # of each Doppler's error, in bins
