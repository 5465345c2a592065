# The paper's navigation study, as `gdro reproduce navigation` runs it. Our GDRO radii are twice GeomLoss's.
# With up to 20,000 ascent steps a task, all 200 tasks take about 40 minutes of one core.
name: paper-navigation
data: {kind: navigation, split: zara1, queries: 4, validation_contexts: 24, test_contexts: 200}
generator: {kind: socialgan}
problem: {kind: navigation, steps: 600}
risk: {score: collision_probability, samples: 64, anchors: [0.05, 0.5]}
methods:
  nominal: {samples: 64}
  kl: {radius: {low: 0.1, high: 0.7}, samples: 64, tuned: false}
  w2:
    radius: {low: 0.5, high: 3}
    tuned: false
    samples: 8
    schedule: &free_points
      outer_steps: 180
      dual_steps: 15
      ascent_steps: 1
      decision_steps: 5
      ascent_rate: 0.015
      dual_rate: 2
      decision_rate: 0.035
      multiplier: 5
      loss_scale: 25
      clip: 1
      optimizer: adam
  w2_matched: {method: w2, radius_of: gdro, samples: 8, schedule: *free_points}
  margin: {radius: 0.25, samples: 64}
  gdro:
    radius: {low: 1, high: 6}
    tuned: false
    samples: 8
    epsilon: 0.005
    # Our divergence is twice GeomLoss's, so the same steps need half the multiplier and a quarter of its rate.
    schedule:
      outer_steps: 150
      dual_steps: 3
      ascent_steps: 5
      decision_steps: 5
      ascent_rate: 1.0e-6
      dual_rate: 2.5
      decision_rate: 0.035
      multiplier: 2.5
      loss_scale: 25
      clip: 1
      optimizer: adam
      keep_multiplier: true # reset in each round, it holds this slow adversary within 2% of its radius
    high_risk_schedule: {outer_steps: 500, dual_steps: 5, ascent_steps: 8}
  gdro_default: {method: gdro, radius_of: gdro, samples: 32}
tune: {adaptive: false, recommend: false, path_points: 4}
sweep: {command: tune, grid: {seed: [0]}}
ray: {chunk_size: 50}
