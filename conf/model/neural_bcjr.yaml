_target_: zcnn.NeuralBCJR
states: 16
iterations: 5
damping: 0.5
hidden: 24
