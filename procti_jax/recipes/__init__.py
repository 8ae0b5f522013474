"""Each recipe binds networks, a loss and a sampler. Outside this package, no code asks which it holds."""
