"""From a model to weighted particles: the search, Population Monte Carlo and moves."""
