# How the synthetic study's result depends on three things that the paper leaves open: gdro sweep paper/differences
name: paper-differences
data: {kind: synthetic, train_contexts: 2000, validation_contexts: 500, test_contexts: 200}
generator: {kind: cvae, latent_dim: 4, hidden: 128, epochs: 300, learning_rate: 1.0e-3, kl_weight: 0.02}
problem: {kind: newsvendor}
methods:
  oracle: {}
  nominal: {samples: 256}
  nominal_sobol: {method: nominal, samples: 256, sampling: sobol}
  gdro: {radius: 5.0, samples: 128, family: last_layer}
  gdro_sobol: {method: gdro, radius_of: gdro, samples: 128, sampling: sobol, family: last_layer}
  w2: {radius_of: gdro, samples: 128}
  w2_sobol: {method: w2, radius_of: gdro, samples: 128, sampling: sobol}
sweep:
  grid:
    generator.reduction: [mean, sum]
    generator.kept_epoch: [best, last]
    seed: [0, 1, 2]
