_target_: zcnn.Constellation.qam
order: 16
trainable: false
