# How the navigation result depends on the planner, the samples and the radius. The adversary takes our quick steps.
# gdro sweep paper/differences-navigation data.path=DIR generator.checkpoint=FILE
name: paper-differences-navigation
data: {kind: navigation, split: zara1, queries: 4, test_contexts: 200}
generator: {kind: socialgan}
problem: {kind: navigation, steps: 240}
risk: {score: collision_probability, samples: 64, anchors: [0.05, 0.5]}
methods:
  nominal: {samples: 64}
  nominal_8: {method: nominal, samples: 8}
  margin: {radius: 0.25, samples: 64}
  gdro: {radius: {low: 1, high: 6}, samples: 8, sampling: random, family: affine, budget: 48}
  gdro_tenth: {method: gdro, radius: {low: 0.1, high: 0.6}, samples: 8, sampling: random, family: affine, budget: 48}
sweep: {grid: {problem.detours: [false, true]}}
ray: {chunk_size: 32}
