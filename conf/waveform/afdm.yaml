_target_: zcnn.AFDM
c1: null # null takes (2 * (max_doppler + guard) + 1) / 2n
c2: null # null takes an irrational value far below 1 / 2n
guard: null # Doppler bins; null takes 1 under fractional Doppler, and 0 otherwise
trainable: false
