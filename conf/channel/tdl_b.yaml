defaults:
  - tdl_a
  - _self_

model: B
