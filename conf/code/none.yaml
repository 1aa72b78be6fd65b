# No channel code: a block is one frame.
_target_: null
