"""Imported once by the process that every cell is forked from, so that cells start quickly."""

import ehmc_stan.job
import ehmc_stan.results.build  # noqa: F401
from ehmc_stan.hot import jit

jit.load(print)
