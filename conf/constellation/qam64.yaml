_target_: zcnn.Constellation.qam
order: 64
trainable: false
