# Robot navigation with the best settings found on zara1's validation scenes (docs/navigation.md).
name: navigation
data: {kind: navigation, split: zara1, queries: 4, validation_contexts: 200, test_contexts: 200, leave_out: zara1}
generator: {kind: socialgan}
problem: {kind: navigation, steps: 240, detours: true, arrive_by: 8, give_up: 20, nearest: 8}
risk: {score: collision_probability, samples: 32, anchors: [0.05, 0.5]}
methods:
  nominal: {samples: 32}
  kl: {radius: {low: 0.1, high: 0.7}, samples: 32}
  w2: {radius: 0.05, max_radius: 2, samples: 32, tolerance: 0.02}
  w2_matched: {method: w2, radius_of: gdro, samples: 32, tolerance: 0.02}
  margin: {radius: 0.25, samples: 32}
  gdro:
    radius: {low: 0.08, high: 0.2}
    max_radius: 2
    samples: 32
    family: affine
tune: {path_points: 5}
ray: {chunk_size: 32}
