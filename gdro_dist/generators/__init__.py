"""The sampler interface, the bundled models and their training."""
