_target_: zcnn.Unfolded
iterations: 10
hidden: 32
restarts: 8 # for frames that end in doubt; not used in training
tolerance: 0.02
