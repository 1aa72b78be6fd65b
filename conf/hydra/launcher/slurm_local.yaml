# A rehearsal of slurm.yaml on this machine, with all jobs at once. Needs: pip install 'zcnn[submitit]'
defaults:
  - submitit_local
  - _self_

timeout_min: 1440
