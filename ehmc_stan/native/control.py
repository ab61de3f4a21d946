"""The control block: the array through which a compiled loop and its caller communicate.

A loop reads the model's addresses from it, and writes how many evaluations it has made and how
many units of work it has done. The calling thread reads those while the loop runs, and sets STOP
on Ctrl-C. So a loop never has to return to Python, and stopping cannot change its draws.
"""

import numpy as np

from ehmc_stan.core.arrays import Integers

# GRADIENT is the address of the C function, and HANDLE that of the model which it is called on.
GRADIENT, HANDLE, EVALUATIONS, DONE, STOP = range(5)
# The same two for the embedded runtime's fast mode, which is used unless they are 0.
FAST_GRADIENT, FAST_HANDLE = 5, 6
# Padded, so that the blocks of two threads never share a cache line.
CONTROL_SIZE = 32


def new_controls(gradient_address: int, handle: int, count: int) -> Integers:
    """Give `count` control blocks for one model, one a row."""
    controls = np.zeros((count, CONTROL_SIZE), dtype=np.int64)
    controls[:, GRADIENT], controls[:, HANDLE] = gradient_address, handle
    return controls
