_target_: zcnn.Constellation.qam
order: 4
trainable: false
