"""Imported once by the process that every cell is forked from, so that cells start quickly."""

import ehmc_stan.api
import ehmc_stan.results.build  # noqa: F401
from ehmc_stan.native import jit

jit.load(print)
