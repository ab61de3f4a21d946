"""Whether chains have mixed, and what to tell the user when they have not."""

from ehmc_stan.diagnostics.convergence import Diagnostics, diagnose
from ehmc_stan.diagnostics.nested import superchains

__all__ = ["Diagnostics", "diagnose", "superchains"]
