# Inverts the channel.
zero_forcing:
  _target_: zcnn.ZeroForcing
