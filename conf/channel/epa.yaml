defaults:
  - eva
  - _self_

profile: epa
