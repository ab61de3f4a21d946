"""Vector arithmetic for compiled code, which can neither allocate nor call the BLAS."""

from ehmc_stan.native.jit import Vector, inner


@inner
def dot(first: Vector, second: Vector) -> float:
    """Give the product over the length of the first. The second may be longer."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner
def add_multiple(total: Vector, other: Vector, factor: float) -> None:
    """Add over the length of `total`. The other may be longer."""
    for i in range(len(total)):
        total[i] += factor * other[i]


@inner
def assign(destination: Vector, source: Vector) -> None:
    """Copy over the length of the destination. The source may be longer."""
    for i in range(len(destination)):
        destination[i] = source[i]
