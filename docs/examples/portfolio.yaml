# Each factory is module:function, found beside this file.
name: portfolio
data: {kind: custom, factory: "portfolio:data"}
generator: {kind: custom, factory: "portfolio:sampler"}
problem: {kind: custom, factory: "portfolio:problem"}
methods:
  nominal: {}
  gdro: {radius: 5.0e-5}
