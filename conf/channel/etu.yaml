defaults:
  - eva
  - _self_

profile: etu
