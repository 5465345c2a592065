# A book is hedged with other assets, from a factor model's fits to four past windows (docs/results.md).
# Without data.path the returns are simulated, and data.shift says where the world leaves the model.
name: hedging
data: {kind: factor_fits, shift: inside}
generator: {kind: mixture, of: {kind: factor_model}, windows: 4}
problem: {kind: hedge}
methods: # every row but `mixture` decides from the latest fit alone
  nominal: {samples: 256, member: -1}
  mixture: {method: nominal, samples: 256}
  w2: {radius: 0.1, samples: 256, member: -1}
  w2_spread: {method: w2, radius: 0.1, samples: 256, member: -1, scale: spread}
  w2_covariance: {method: w2, radius: 0.1, samples: 256, member: -1, scale: covariance}
  gdro: {radius: 0.1, samples: 256, member: -1}
  gdro_latent: {method: gdro, radius: 0.1, samples: 256, member: -1, family: latent}
  # The first four columns of a fit are the factors' volatilities.
  gdro_context: {method: gdro, radius: 0.1, samples: 256, member: -1, family: {kind: context, columns: [0, 1, 2, 3]}}
tune: {adaptive: false, path_points: 4, trials: 20, variants: []}
