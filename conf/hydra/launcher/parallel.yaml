# Jobs side by side on this machine's cores. Needs: pip install 'zcnn[joblib]'
defaults:
  - joblib
  - _self_

n_jobs: -1 # one worker for each core
batch_size: "1" # jobs differ in length, so hand them out one at a time
