"""Maps from the standard space to the model's: applying, inverting and fitting them.

`core.transport` defines a map and its layers. A "score" is the gradient of the log density at a
point. Maps are fitted by minimizing the Fisher divergence, E|z + score(z)|², which is zero exactly
when z is standard Gaussian. The kernels include the Jacobian, so the tuning constants here affect
the sampler's efficiency and never its stationary distribution.
"""
