_target_: zcnn.Constellation.psk
order: 8
trainable: false
