# The paper's M5 newsvendor, as `gdro reproduce m5` runs it. The paper chooses each rule on validation days, and so do we.
name: paper-m5
data: {kind: m5, window: 10, products: 20, train_contexts: 1500, validation_contexts: 100, test_contexts: 300}
generator:
  kind: cvae_lstm
  state: 96
  latent_dim: 12
  hidden: 192
  epochs: 600
  patience: 120
  batch_size: 64
  learning_rate: 5.0e-4
  weight_decay: 1.0e-5
  kl_weight: 1.0e-3
  prior_mean_weight: 1.0
problem: {kind: newsvendor, underage: 20, overage: 2}
risk: {score: window_cost, quantiles: [0.1, 0.9]}
methods:
  nominal: {samples: 256}
  kl: {radius: {low: 0.14, high: 1.99}, samples: 256}
  w2: {radius: {low: 1, high: 58}, samples: 128}
  gas_dro: {radius: 0.8, samples: 128, tuned: false}
  gdro:
    radius: {low: 76, high: 150}
    tuned: false # Algorithm 1's step sizes suit one range of radii, so it keeps the paper's
    samples: 128
    epsilon: 0.005
    family: weights
    schedule: # The paper gives none for this study. Of six, this gave the lowest worst case on seed 100's validation days.
      outer_steps: 12
      dual_steps: 2
      ascent_steps: 3
      decision_steps: 4
      ascent_rate: 3.0e-4
      dual_rate: 0.003
      decision_rate: 0.4
      multiplier: 0.93
      optimizer: adam
    high_risk_schedule: {outer_steps: 20}
  # These rows are ours.
  gdro_default: {method: gdro, radius: {low: 76, high: 150}}
  w2_matched: {method: w2, radius_of: gdro, samples: 128}
  margin: {radius: 0.1, samples: 256}
tune: {solves: real, trials: 24, recommend: false}
sweep: {command: tune, grid: {seed: [0]}}
