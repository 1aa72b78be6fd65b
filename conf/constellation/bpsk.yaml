_target_: zcnn.Constellation.bpsk
trainable: false
