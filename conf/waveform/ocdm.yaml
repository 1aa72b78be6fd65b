_target_: zcnn.OCDM
