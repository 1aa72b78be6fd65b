# Message passing on the sparse channel. Tuned by `zcnn tune message_passing`.
message_passing:
  _target_: zcnn.MessagePassing
  iterations: 50
  damping: 0.5
  spread: 2
  tolerance: 1.0e-3
