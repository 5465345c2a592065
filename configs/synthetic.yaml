# The paper's synthetic newsvendor. GDRO's radius is the paper's 2.5 in our units (docs/method.md).
name: synthetic
data: {kind: synthetic, train_contexts: 2000, validation_contexts: 500, test_contexts: 200}
generator: {kind: cvae, latent_dim: 4, hidden: 128, epochs: 300, learning_rate: 1.0e-3, kl_weight: 0.02}
problem: {kind: newsvendor}
methods: # every row sees the same scenarios
  oracle: {}
  nominal: {samples: 256, sampling: sobol}
  kl: {radius: 0.1, samples: 256, sampling: sobol}
  w2: {radius: 2.5, samples: 256, sampling: sobol}
  w2_matched: {method: w2, radius_of: gdro, samples: 256, sampling: sobol}
  gas_dro: {radius: 0.2, samples: 256, sampling: sobol}
  margin: {radius: 0.1, samples: 256, sampling: sobol}
  gdro: {radius: 5.0, epsilon: 0.005, samples: 256, sampling: sobol}
# Beyond the paper: only `gdro tune` reads what follows. It was chosen on seeds 100 to 103.
risk: {score: undercoverage}
tune:
  objective: cvar # of all but the cheapest tenth, which leans a little towards the costly contexts
  cvar_level: 0.1
  caution: 0 # a gain of this size is about one standard error
  path_contexts: 64
  training_outcomes: true
  method_settings: {family: affine}
