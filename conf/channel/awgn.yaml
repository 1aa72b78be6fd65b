_target_: zcnn.AWGNChannel
