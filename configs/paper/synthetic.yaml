# The paper's synthetic newsvendor, as `gdro reproduce synthetic` runs it. Our GDRO radii are twice GeomLoss's.
name: paper-synthetic
data: {kind: synthetic, train_contexts: 2000, validation_contexts: 500, test_contexts: 200}
generator: {kind: cvae, latent_dim: 4, hidden: 128, epochs: 300, learning_rate: 1.0e-3, kl_weight: 0.02}
problem: {kind: newsvendor}
methods:
  oracle: {}
  nominal: {samples: 256}
  kl: {radius: 0.1, samples: 256, tuned: false}
  w2: {radius: 2.5, samples: 128, tuned: false}
  gas_dro: {radius: 0.2, samples: 128, tuned: false}
  gdro:
    radius: 5.0
    tuned: false
    samples: 128
    epsilon: 0.005
    family: weights
    schedule: # The paper gives none for this study. Of six, this gave the lowest worst case on seed 100's validation contexts.
      outer_steps: 16
      dual_steps: 2
      ascent_steps: 3
      decision_steps: 4
      ascent_rate: 3.0e-4
      dual_rate: 0.3
      decision_rate: 0.1
      multiplier: 6
      optimizer: adam
  # These rows are ours.
  gdro_default: {method: gdro, radius_of: gdro}
  w2_matched: {method: w2, radius_of: gdro, samples: 128}
  margin: {radius: 0.1, samples: 256}
tune: {adaptive: false, recommend: false, path_contexts: 32} # only the margin is tuned
sweep: {command: tune, grid: {seed: [0]}}
