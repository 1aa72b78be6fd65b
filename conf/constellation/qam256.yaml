_target_: zcnn.Constellation.qam
order: 256
trainable: false
