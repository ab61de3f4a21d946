"""The marginal likelihood: the constants of a density, its priors, and bridge sampling."""
