# The paper's synthetic newsvendor. GDRO's radius is the paper's 2.5 in our units (docs/method.md).
name: synthetic
data: {kind: synthetic, train_contexts: 2000, validation_contexts: 500, test_contexts: 200}
generator: {kind: cvae, latent_dim: 4, hidden: 128, epochs: 300, learning_rate: 1.0e-3, kl_weight: 0.02}
problem: {kind: newsvendor}
methods:
  oracle: {}
  nominal: {samples: 256}
  nominal_sobol: {method: nominal, samples: 256, sampling: sobol}
  kl: {radius: 0.1, samples: 256}
  w2: {radius: 2.5}
  w2_matched: {method: w2, radius_of: gdro}
  gas_dro: {radius: 0.2}
  margin: {radius: 0.1, samples: 256}
  gdro: {radius: 5.0, epsilon: 0.005}
# Beyond the paper: only `gdro tune` reads what follows. It was chosen on seeds 100 to 102.
risk: {score: undercoverage}
tune:
  objective: cvar # of all but the cheapest tenth, which leans a little towards the costly contexts
  cvar_level: 0.1
  caution: 0 # 500 outcomes show a gain of this size as under one standard error
  method_settings: {samples: 256, sampling: sobol, family: affine}
