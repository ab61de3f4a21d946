"""How many transitions make one kept draw, and how many of them have a radial move."""

import math

# The draws of a default run. Calibration is sized for this many whatever the user asks for, so that
# one calibration serves any run.
NOMINAL_DRAWS = 4000
# The ESS per draw that is aimed at, which keeps R-hat below 1.01 in all of a hundred coordinates.
# By the χ² law of R-hat, each further factor e in their number needs the second figure more.
WANTED_EFFICIENCY, EFFICIENCY_A_FACTOR = 0.42, 0.031
# A draw may cost about as many gradients as one of NUTS can at Stan's default tree depth.
MOST_STEPS_PER_DRAW = 1024
# Radial moves get this share of the gradients, unless the tails are heavy.
RADIAL_SHARE = 0.04


def radial_chance(steps: float) -> float:
    """Give the chance of a radial move before a transition of this many gradients."""
    return min(1.0, RADIAL_SHARE * steps)


def transitions_per_draw(efficiency: float, steps: float = 1.0, dimension: int = 1) -> int:
    """Give the transitions per draw, from the ESS and the gradients of one transition."""
    wanted = WANTED_EFFICIENCY + EFFICIENCY_A_FACTOR * math.log(max(1.0, dimension / 100))
    return max(1, min(math.ceil(wanted / efficiency), int(MOST_STEPS_PER_DRAW / steps)))
