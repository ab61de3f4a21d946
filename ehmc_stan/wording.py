"""Lists of parameters in messages."""

from collections.abc import Sequence

import numpy as np

from ehmc_stan.arrays import Booleans

# More names than this bury the advice.
NAMES_SHOWN = 5


def name_flagged(names: Sequence[str], flagged: Booleans) -> str:
    """Give the first few flagged names, and count the rest."""
    indices = np.flatnonzero(flagged)
    shown, rest = ", ".join(names[i] for i in indices[:NAMES_SHOWN]), len(indices) - NAMES_SHOWN
    return f"{shown} and {rest:,} more" if rest > 0 else shown
