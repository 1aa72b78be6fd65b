_target_: zcnn.Unfolded
iterations: 10
hidden: 32
search: 48 # symbols that a beam search revises in a doubtful frame; not used in training
tolerance: 0.02
calibration: 0.9 # scales the extrinsic LLRs outside the loss
