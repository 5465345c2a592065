# What Zhang, Li and Jin (2026) report, under the names of our columns. A claim says that GDRO's column is lower, or
# higher, than that of each rival.
synthetic:
  title: Synthetic newsvendor
  columns: [cost, regret, q95, cvar95, stockout, mean_order]
  figures:
    frequent:
      oracle: [422.99, 0.00, 801.89, 1260.96, 0.084, 25.09]
      nominal: [436.55, 13.55, 947.01, 1429.04, 0.104, 24.35]
      kl: [451.43, 28.44, 754.84, 1136.56, 0.073, 26.34]
      w2: [436.73, 13.74, 846.07, 1292.49, 0.088, 25.08]
      gas_dro: [431.21, 8.22, 889.10, 1358.03, 0.094, 24.68]
      gdro: [429.62, 6.63, 809.49, 1257.77, 0.084, 25.16]
    rare:
      oracle: [514.46, 0.00, 967.81, 1799.44, 0.084, 28.35]
      nominal: [537.09, 22.63, 1291.28, 2259.68, 0.124, 26.50]
      kl: [541.09, 26.63, 1074.20, 1903.99, 0.101, 28.25]
      w2: [532.88, 18.41, 1205.79, 2128.83, 0.117, 27.03]
      gas_dro: [530.36, 15.89, 1236.14, 2190.00, 0.118, 26.75]
      gdro: [523.47, 9.01, 1148.88, 2064.01, 0.107, 27.26]
  claims:
    - {slice: frequent, column: regret, rivals: [nominal, kl, w2, gas_dro]}
    - {slice: rare, column: regret, rivals: [nominal, kl, w2, gas_dro]}
  choices:
    - The simulator's coefficients are ours. They were fixed once, to bring the oracle's mean cost near the paper's.
    - The VAE has two hidden layers. Each of its two losses is a mean over coordinates, and its best epoch is kept.
    - Algorithm 1's step counts and sizes, and its use of Adam, are ours. They are in configs/paper/synthetic.yaml.
    - Quantiles and CVaR pool all the contexts of a slice, with 64 true outcomes each.
m5:
  title: M5 newsvendor
  columns: [cost, q90, q95, cvar90, cvar95, stockout, mean_order]
  figures:
    all:
      nominal: [1230.30, 1729.04, 2634.58, 2772.97, 3440.73, 0.1088, 64.64]
      kl: [1459.00, 1951.36, 2326.20, 2607.80, 3101.56, 0.1070, 71.33]
      w2: [1212.91, 1654.29, 2400.24, 2541.50, 3093.66, 0.0940, 66.39]
      gas_dro: [1712.35, 2510.35, 2592.51, 2705.35, 2859.42, 0.0193, 86.44]
      gdro: [1203.02, 1575.37, 2354.47, 2454.90, 3035.12, 0.0840, 67.07]
  claims:
    - {slice: all, column: cost, rivals: [nominal, kl, w2, gas_dro]}
    - {slice: all, column: cvar90, rivals: [nominal]}
    - {slice: all, column: mean_order, rivals: [gas_dro]}
  choices:
    - The paper does not name its 20 series. Ours are the largest that sell on 95% of the training days, so the levels differ.
    - A window's risk score is the cost of today's nominal order on each of its days.
    - Algorithm 1 keeps the paper's radii, with steps of ours. The other rules are searched on the validation days.
navigation:
  title: Robot navigation
  columns: [collisions, near_misses, arrivals, cost, min_distance, terminal_gap]
  figures: # counts are shares of the 200 tasks
    all:
      nominal: [0.11, 0.53, 1.0, 35.48, 0.800, 0.010]
      kl: [0.07, 0.45, 1.0, 29.84, 0.851, 0.016]
      w2: [0.17, 0.36, 0.71, 56.60, 1.017, 0.277]
      gdro: [0.055, 0.275, 0.975, 26.24, 0.925, 0.035]
  claims:
    - {slice: all, column: collisions, rivals: [nominal, w2]}
    - {slice: all, column: near_misses, rivals: [nominal]}
    - {slice: all, column: cost, rivals: [nominal, kl, w2]}
    - {slice: all, column: arrivals, rivals: [w2], higher: true}
  choices:
    - The paper names no split or checkpoint. We take zara1 and the model without pooling.
    - A query crosses a pedestrian's predicted way, and a task is at high risk from halfway between the anchors.
    - Algorithm 1 carries its multiplier from round to round. Reset as printed, its adversary ends within 2% of the radius.
    - The scenes that are drawn lie at even steps through the tasks. They were not picked by their outcome.
everywhere:
  - The paper's GDRO radii are read as GeomLoss values, which halve the cost, so ours are twice as large. Its W2 radii are not doubled.
  - GAS-DRO's radius is read as slack over the fitted model's reconstruction loss, and its adversary takes our default steps.
  - On the newsvendor, W2 and KL are solved exactly, and not by gradient steps.
