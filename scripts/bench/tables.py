"""What the reports share: rates, their geometric means, and Markdown tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np

Record = dict[str, Any]


def geometric_mean(values: Iterable[float]) -> float:
    listed = list(values)
    return float(np.exp(np.log(listed).mean())) if listed else float("nan")


def rate(records: list[Record], cost: str) -> float:
    """Give min(bulk, tail) ESS per unit of a cost, over the seeds that finished."""
    done = [record for record in records if record["status"] == "done"]
    return geometric_mean(min(r["ess_bulk"], r["ess_tail"]) / r[cost] for r in done)


def number(value: float) -> str:
    """Write three significant digits, without an exponent."""
    if not np.isfinite(value):
        return "–"
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def print_table(header: list[str], rows: Iterable[list[Any]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(number(c) if isinstance(c, float) else str(c) for c in row) + " |")
    print()
