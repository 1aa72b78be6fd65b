_target_: zcnn.ConvEqualizer
channels: 24
layers: 3
