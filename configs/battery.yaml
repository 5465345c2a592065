# A battery's daily schedule on the hourly prices and forecasts at data.path (docs/adversaries.md).
# It scores every sixth day, to finish in minutes on a laptop. data.every=1 scores them all.
name: battery
data: {kind: power_prices, validation_from: "2021-01-01", test_from: "2022-01-01", every: 6}
generator: {kind: diffusion, from_forecast: true}
problem: {kind: battery}
methods:
  point_forecast: {method: baseline, rule: point_forecast, samples: 64}
  perfect_foresight: {method: oracle, hindsight: true}
  nominal: {samples: 64}
  kl: {radius: 0.1, max_radius: 1, samples: 64}
  parametric_dro: {radius: 0.1, max_radius: 1, samples: 64}
  w2: {radius: 1, max_radius: 400, samples: 64}
  w2_covariance: {method: w2, radius: 0.1, max_radius: 2, scale: covariance, samples: 64}
  flow_dro: {radius: 1, max_radius: 400, samples: 64}
  gdro: {radius: 1, max_radius: 400, samples: 64}
  diffusion_dro: {radius: 0.01, max_radius: 0.3, samples: 64, pairs: 32}
tune: {adaptive: false, path_points: 3, trials: 20, recommend: false}
