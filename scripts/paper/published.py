"""The figures in the paper's three tables, each as a mean ± two standard deviations over seeds."""

from typing import NamedTuple

TARGETS = {"banana": "banana", "mvnorm": "MVNorm", "blp": "BLP", "funnel": "funnel"}
SAMPLERS = {
    "nuts": "NUTS",
    "ehmc": "eHMC",
    "prhmc1": "prHMC 1",
    "prhmc2": "prHMC 2",
    "auto": "default preset",
}
STOPPING_FRACTIONS = (0.05, 0.1)
# The draws of one run, over whose leapfrog steps the paper divides a mean squared jump.
DRAWS = 50 * 2000


class Measure(NamedTuple):
    title: str
    factor: float


MEASURES = {
    "esjd": Measure("ESJD ×10⁶", 1e6),
    "min_ess_mean": Measure("min ESS(θ) ×10⁴", 1e4),
    "min_ess_square": Measure("min ESS(θ²) ×10⁴", 1e4),
}

# Each row gives NUTS and then eHMC, at these (Δ / N0, N).
_COLUMNS = [("nuts", 0, 0), *(("ehmc", f, n) for f in STOPPING_FRACTIONS for n in (2000, 5000))]
_ROWS = """
esjd           0.651 banana 44.2±2.7     54.6±2.9     54.4±2.6     54.9±2.5     54.7±2.1
esjd           0.651 mvnorm 3.88±0.062   5.59±0.094   5.60±0.12    5.59±0.094   5.60±0.12
esjd           0.651 blp    0.742±0.0053 1.15±0.026   1.15±0.019   1.16±0.016   1.15±0.018
esjd           0.651 funnel 1610±930     30.1±42      27.8±47      28.3±40      27±50
esjd           0.8   banana 37.7±2.9     58.6±3.5     58.2±2.9     58.3±2.6     58.0±2.1
esjd           0.8   mvnorm 3.2±0.064    5.27±0.093   5.27±0.080   5.27±0.093   5.27±0.080
esjd           0.8   blp    0.648±0.012  1.19±0.024   1.19±0.015   1.19±0.017   1.19±0.016
esjd           0.8   funnel 599±310      31.6±44      28.1±49      27.8±39      25.1±46
min_ess_mean   0.651 banana 5.26±8.7     13.6±18      13.1±18.4    11.7±17      12.8±16
min_ess_mean   0.651 mvnorm 7.81±0.67    11.6±0.91    11.5±0.87    11.6±0.91    11.5±0.87
min_ess_mean   0.651 blp    151±3.3      202±8.0      202±8.1      202±10       201±7.9
min_ess_mean   0.651 funnel 0.902±0.38   2.15±2.8     2.35±2.7     1.86±1.9     2.63±2.9
min_ess_mean   0.8   banana 10.3±16      15.2±16      18.5±19      17.3±18      19±19
min_ess_mean   0.8   mvnorm 6.73±0.42    11.3±0.81    11.4±0.42    11.3±0.81    11.4±0.42
min_ess_mean   0.8   blp    116±5.4      232±10       232±12       234±11       232±9.3
min_ess_mean   0.8   funnel 0.887±0.63   1.83±2.2     1.89±2.8     2.85±3.6     2.04±3.1
min_ess_square 0.651 banana 3.39±6.3     7.29±10      7.46±11      6.36±9.8     7.36±10
min_ess_square 0.651 mvnorm 10.9±0.81    12.5±1.6     12.5±1.4     12.5±1.3     12.5±1.4
min_ess_square 0.651 blp    97.9±5.5     70.3±4.8     69.8±5.1     70.5±5.1     70.0±4.8
min_ess_square 0.651 funnel 6.09±5.4     2.14±3.0     1.9±1.9      1.83±2.4     2.29±3.0
min_ess_square 0.8   banana 6.61±13      7.79±9.4     10.1±11      9.28±11      10.3±11
min_ess_square 0.8   mvnorm 8.28±0.69    12.1±1.2     12.2±1.2     12.1±1.2     12.2±1.2
min_ess_square 0.8   blp    85.7±3.2     75.4±5.7     75.0±5.3     75.7±6.0     73.7±5.0
min_ess_square 0.8   funnel 6.77±4.7     1.53±2.0     1.57±2.0     2.27±2.6     1.92±3.0
"""


def _read() -> dict[tuple[object, ...], tuple[float, ...]]:
    figures = {}
    for line in _ROWS.strip().splitlines():
        measure, acceptance, target, *entries = line.split()
        for column, entry in zip(_COLUMNS, entries, strict=True):
            key = (measure, target, float(acceptance), *column)
            figures[key] = tuple(map(float, entry.split("±")))
    return figures


# By measure, target, p0, sampler, Δ / N0 and N.
FIGURES = _read()
