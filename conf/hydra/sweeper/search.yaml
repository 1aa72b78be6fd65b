# Optuna minimises what a job returns, which for training is the best validation BER.
# Give the ranges as overrides, such as 'key=interval(0.1,0.9)'. Needs: pip install 'zcnn[optuna]'
defaults:
  - optuna
  - _self_

direction: minimize
n_trials: 20
n_jobs: 2 # trials proposed at a time; hydra/launcher=parallel runs them side by side
max_failure_rate: 1.0 # a failed trial is named at the end, and the search goes on
sampler:
  seed: 0
