"""How much work a kept draw is given."""

import math

# The draws of a default run. Calibration is sized for them whatever is asked for, so that one
# calibration serves any run.
NOMINAL_DRAWS = 4000
# The ESS a draw that is aimed at. R-hat stays below 1.01 in a thousand coordinates from about 0.35.
WANTED_EFFICIENCY = 0.42
# A draw costs at most about what one of NUTS can, at Stan's default depth.
MOST_STEPS_PER_DRAW = 1024
MOST_TRANSITIONS = 64


def transitions_per_draw(efficiency: float, steps: float = 1.0) -> int:
    """Give the transitions a draw, from the ESS and the gradients of one transition."""
    most = min(MOST_TRANSITIONS, int(MOST_STEPS_PER_DRAW / steps))
    return max(1, min(math.ceil(WANTED_EFFICIENCY / efficiency), most))
