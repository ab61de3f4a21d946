"""From a model to a tuned sampler: `initialize`, `warm_up` and `explore`."""
