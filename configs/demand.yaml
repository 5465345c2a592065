# Any sales history at data.path, with the default generator. The radii are in the data's units, so they
# start at 0: `gdro tune demand` finds them.
name: demand
data: {kind: demand, window: 28}
generator: {kind: demand}
problem: {kind: newsvendor, underage: 20, overage: 2}
risk: {score: spread}
methods:
  nominal: {samples: 512, sampling: sobol}
  w2: {radius: 0, samples: 512, sampling: sobol}
  margin: {radius: 0, samples: 512, sampling: sobol}
  gdro: {radius: 0, samples: 512, sampling: sobol}
