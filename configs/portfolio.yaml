# A mean-CVaR portfolio that walks forward over the prices at data.path. Returns are in percent.
name: portfolio
data: {kind: prices, window: 504, holding: 63}
generator: {kind: filtered_history}
problem: {kind: portfolio, level: 0.95, max_weight: 0.25, trading_cost: 0.1}
methods:
  equal_weights: {method: baseline, rule: equal_weights, samples: 504}
  minimum_variance: {method: baseline, rule: minimum_variance, samples: 504}
  nominal: {samples: 504}
  w2: {radius: 0.1, max_radius: 2, scale: spread, samples: 504, tolerance: 0.01}
  gdro: {radius: 0.1, max_radius: 2, scale: spread, samples: 504, budget: 1000}
tune: {objective: cvar, cvar_level: 0.95, adaptive: false, path_points: 4, trials: 20}
