_target_: zcnn.NeuralBCJR
states: 16
iterations: 5
damping: 0.4
hidden: 24
