_target_: zcnn.OFDM
