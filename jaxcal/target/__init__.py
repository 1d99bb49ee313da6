"""All that a sampler or an optimiser may see of a model: priors, a log-likelihood, and how it can be run."""
