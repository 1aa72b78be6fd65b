# A Slurm job array. Needs: pip install 'zcnn[submitit]'
defaults:
  - submitit_slurm
  - _self_

partition: null
cpus_per_task: 2
mem_gb: 4
timeout_min: 240
max_num_timeout: 20 # a job that times out or is preempted is requeued, and resumes
