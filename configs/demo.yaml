# A small version of `synthetic`, which needs no data. Its model is undertrained on purpose.
name: demo
data: {kind: synthetic, train_contexts: 1000, validation_contexts: 96, test_contexts: 96, truth_draws: 1024}
generator: {kind: cvae, epochs: 60, hidden: 64}
problem: {kind: newsvendor}
methods:
  oracle: {}
  nominal: {samples: 256}
  margin: {radius: 0.1, samples: 256}
  kl: {radius: 0.1, samples: 256}
  w2: {radius: 5.0}
  gdro: {radius: 5.0, samples: 256}
tune:
  trials: 20
  adaptive: false
  path_contexts: 32
  training_outcomes: true
  method_settings: {samples: 256, family: affine}
  variants: [shapes] # the other families of GDRO would double the time
