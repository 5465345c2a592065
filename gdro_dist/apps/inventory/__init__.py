"""Orders against uncertain demand: sales files, demand models, the newsvendor, replenishment and `gdro order`."""
