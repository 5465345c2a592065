# The paper's M5 newsvendor. GDRO's radii are the paper's 38 and 75 in our units (docs/method.md).
name: m5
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
  w2: {radius: {low: 1, high: 58}}
  w2_matched: {method: w2, radius_of: gdro}
  gas_dro: {radius: 0.8}
  margin: {radius: 0.1, samples: 256}
  gdro: {radius: {low: 76, high: 150}, budget: {low: 96, high: 256}, epsilon: 0.005, samples: 128}
# Beyond the paper: only `gdro tune` reads this. With it every row sees the same scenarios.
tune: {track: true, method_settings: {samples: 256, family: affine}}
