format_version: 1
name: demo
seed: 0
data:
  kind: synthetic
  train_contexts: 200
  validation_contexts: 32
  test_contexts: 8
  truth_draws: 64
generator:
  kind: cvae
  hidden: 8
  epochs: 5
  patience: 300
  batch_size: 128
  learning_rate: 0.001
  weight_decay: 0.0
  latent_dim: 4
  kl_weight: 0.02
problem:
  kind: newsvendor
  sizes: 1.0
methods:
  nominal:
    samples: 32
  w2:
    radius: 264.9
    samples: 32
risk:
  score: undercoverage
  samples: 256
  quantiles:
  - 0.1
  - 0.9
tune:
  trials: 20
  objective: mean
  cvar_level: 0.9
  adaptive: false
  path_points: 7
  caution: 0.0
  solves: path
  method_settings: {}
sweep:
  grid: {}
  cells: []
ray:
  chunk_size: 16
  solver_gpus: 0.0
save_scenarios: false
