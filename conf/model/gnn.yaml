_target_: zcnn.GNN
iterations: 6
hidden: 12
spread: 0
