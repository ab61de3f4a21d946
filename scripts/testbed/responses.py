"""Realistic families of responses: to doses, with outliers, and to the items of a test."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from testbed.posterior import Posterior, Values
from testbed.quadrature import (
    Axis,
    Conditional,
    Grid,
    Resampled,
    in_chunks,
    in_two_stages,
    normal,
    nothing,
    two_coefficients,
    within_cell,
)

# Standardized abilities. An even rule's error is under 1e-6 where the step is a standard deviation.
ABILITIES = np.linspace(-6, 6, 41)


def _emax(rng: Generator) -> Posterior:
    """The dose of half the effect may lie beyond the doses given, which leaves a curved ridge."""
    sigmoid, top, unit = rng.random() < 0.5, 10 ** rng.uniform(0, 3), 10 ** rng.uniform(-1, 2)
    doses = top * np.append(0, 0.5 ** np.arange(rng.integers(4, 8))[::-1])
    each, half = int(rng.integers(3, 30)), top * rng.choice([0.1, 0.2, 0.5, 1.5])

    def curve(ed50: Any, hill: Any) -> np.ndarray:
        rising = special.expit(np.c_[hill] * np.log(doses[1:] / np.c_[ed50]))
        return np.insert(rising, 0, 0, axis=-1)

    truth = curve(half, rng.uniform(1, 3) if sigmoid else 1.0)
    y = unit * rng.normal(rng.normal(0, 4) + rng.uniform(2, 8) * np.repeat(truth, each))
    sums = y.reshape(-1, each).sum(axis=1)

    def fit(ed50: np.ndarray, sigma: np.ndarray, hill: Any) -> tuple:
        shape = curve(ed50, hill)
        gram = len(y), each * shape.sum(axis=1), each * (shape**2).sum(axis=1)
        return two_coefficients(gram, (y.sum(), shape @ sums), y @ y, sigma, 10 * unit)

    def marginal(ed50: np.ndarray, sigma: np.ndarray, hill: Any = 1.0) -> np.ndarray:
        prior = normal(np.log(ed50), np.log(top / 4), 1.5) + normal(np.log(hill), 0, 0.5)
        prior += normal(sigma, 0, 2 * unit) - np.log(ed50 * hill)
        return fit(ed50, sigma, hill)[0] - len(y) * np.log(sigma) + prior

    def rest(given: Conditional) -> None:
        hill = given.values.get("hill", 1.0)
        mean, scale, shift, slope, spread = fit(given["ed50"], given["sigma"], hill)[1]
        given.normal("emax", shift + slope * given.normal("e0", mean, scale), spread)

    axes = {
        "ed50": Axis(top / 4e4, top * 3e3, log=True),
        "sigma": Axis(unit / 10, 12 * unit, log=True),
    }
    return in_two_stages(
        f"{'sigmoid ' * sigmoid}Emax, N={len(y)}",
        "sigmoid_emax" if sigmoid else "emax",
        {"N": len(y), "dose": np.repeat(doses, each), "y": y, "top": top, "unit": unit},
        Grid(marginal, **axes, **({"hill": Axis(0.03, 40, log=True)} if sigmoid else {})),
        rest,
        lambda values: list(values.values()),
    )


def _bioassay(rng: Generator) -> Posterior:
    """Deaths among a few animals at each dose, which may all but separate."""
    top, count = 10 ** rng.uniform(0, 3), int(rng.integers(4, 9))
    doses, trials = top * 0.5 ** np.arange(count)[::-1], np.full(count, rng.choice([5, 10, 20, 50]))
    half = rng.uniform(np.log(doses[1]), np.log(1.5 * top))
    y = rng.binomial(trials, special.expit(rng.uniform(0.8, 3) * (np.log(doses) - half)))

    def density(ld50: np.ndarray, slope: np.ndarray) -> np.ndarray:
        eta = slope[:, None] * np.log(doses / ld50[:, None])
        prior = normal(np.log(ld50), np.log(top / 4), 1.5) + normal(np.log(slope), 0.5, 0.75)
        return eta @ y - np.logaddexp(0, eta) @ trials + prior - np.log(ld50 * slope)

    return in_two_stages(
        f"bioassay, {count} doses of {trials[0]}",
        "bioassay",
        {"N": count, "dose": doses, "trials": trials, "y": y, "top": top},
        Grid(density, ld50=Axis(top / 4e4, top * 1e4, log=True), slope=Axis(0.01, 200, log=True)),
        nothing,
        lambda values: list(values.values()),
    )


def dose_responses(rng: Generator) -> Posterior:
    """Emax curves with normal data and logistic ones with binomial data."""
    return _bioassay(rng) if rng.random() < 0.3 else _emax(rng)


def robust_regressions(rng: Generator) -> Posterior:
    """Student t errors, with outliers and uncentred covariates."""
    known, unit = rng.random() < 0.5, 10 ** rng.uniform(-1, 2)
    columns = int(rng.integers(1, 5))
    rows, scales = int(rng.integers(20 + 10 * columns, 200)), 10 ** rng.uniform(-0.5, 1.5, columns)
    x = scales * (rng.standard_normal((rows, columns)) + rng.uniform(0, 4, columns))
    errors = rng.standard_normal(rows) * np.where(rng.random(rows) < rng.uniform(0.02, 0.12), 7, 1)
    truth = np.append(rng.normal(0, 3), rng.normal(0, 1, columns) / scales)
    design = np.column_stack([np.ones(rows), x])
    y, fixed = unit * (design @ truth + errors), float(rng.choice([3, 4, 7]))
    to_coefficients = np.linalg.inv(np.linalg.qr(design)[1])

    def density(v: Values) -> np.ndarray:
        sigma, nu = v["sigma"], fixed if known else v["nu"]
        squares = (y - v["alpha"][:, None] - v["beta"] @ x.T) ** 2
        fit = -(nu + 1) / 2 * np.log1p(squares / (nu * sigma**2)[:, None]).sum(axis=1)
        fit -= rows * (special.betaln(nu / 2, 0.5) + np.log(nu) / 2 + np.log(sigma))
        prior = normal(v["alpha"], 0, 20 * unit) + normal(v["beta"], 0, 10 * unit).sum(axis=1)
        return fit + prior - sigma / (2 * unit) + np.log(nu) - 0.1 * nu

    def constrain(points: np.ndarray) -> tuple[Values, np.ndarray]:
        line = unit * (truth + points[:, : columns + 1] @ to_coefficients.T)
        logs = points[:, columns + 1 :]
        values = {"alpha": line[:, 0], "beta": line[:, 1:], "sigma": unit * np.exp(logs[:, 0])}
        return values | ({} if known else {"nu": 4 * np.exp(logs[:, 1])}), logs.sum(axis=1)

    def bounded(v: Values) -> np.ndarray:
        return np.where(v.get("nu", fixed) > 1, density(v), -np.inf)

    data = {"N": rows, "K": columns, "X": x, "y": y, "unit": unit}
    return in_two_stages(
        f"Student t, {'known' if known else 'unknown'} degrees, N={rows}, K={columns}",
        "robust_known_degrees" if known else "robust",
        data | ({"nu": fixed} if known else {}),
        Resampled(bounded, constrain, np.zeros(columns + 3 - known)),
        nothing,
        lambda values: list(values.values()),
    )


def _one_factor(rng: Generator) -> Posterior:
    """One of two mirror images is resampled. The sign is then fixed, or drawn."""
    signed, items, persons = rng.random() < 0.5, int(rng.integers(4, 7)), int(rng.integers(60, 150))
    truth = rng.uniform(0.55, 0.85, items) * np.append(1, rng.choice([1, 1, 1, -1], items - 1))
    y = rng.normal(rng.standard_normal((persons, 1)) * truth, np.sqrt(1 - truth**2))
    scatter = y.T @ y

    def law(v: Values) -> tuple[np.ndarray, np.ndarray]:
        weights = v["loading"] / v["sigma"] ** 2
        return weights, 1 + (weights * v["loading"]).sum(axis=1)

    def marginal(v: Values) -> np.ndarray:
        (weights, precision), logs = law(v), np.log(v["sigma"])
        fit = (weights @ scatter * weights).sum(axis=1) / precision - persons * np.log(precision)
        fit = (fit - v["sigma"] ** -2 @ np.diag(scatter)) / 2 - persons * logs.sum(axis=1)
        return fit + (normal(v["loading"], 0, 1) + normal(logs, -0.5, 0.5) - logs).sum(axis=1)

    def constrain(points: np.ndarray) -> tuple[Values, np.ndarray]:
        loading, logs = np.split(points, 2, axis=1)
        jacobian = np.where(loading @ truth > 0, logs.sum(axis=1), -np.inf)
        return {"loading": loading, "sigma": np.exp(logs)}, jacobian

    def rest(given: Conditional) -> None:
        if given.rng:
            first = given["loading"][:, :1]
            sign = np.sign(first) if signed else given.rng.choice([-1, 1], first.shape)
            given.values["loading"] = sign * given["loading"]
        weights, precision = law(given.values)
        given.normal("score", weights / precision[:, None] @ y.T, precision[:, None] ** -0.5)

    def quantities(v: Values) -> list[np.ndarray]:
        loading = v["loading"]
        product = loading[:, 0] * loading[:, -1]
        return [loading[:, :3], product, v["sigma"][:, :2], v["score"][:, :2], loading[:, 0] > 0]

    return in_two_stages(
        f"one factor, sign {'fixed' if signed else 'free'}, {persons} persons, {items} items",
        "factor_signed" if signed else "factor",
        {"N": persons, "P": items, "y": y},
        Resampled(marginal, constrain, np.append(truth, np.full(items, -0.4))),
        rest,
        quantities,
    )


def _rasch(rng: Generator) -> Posterior:
    """Only the first two abilities are drawn and judged, since each draw needs its own grid."""
    centred, items, persons = rng.random() < 0.5, int(rng.integers(5, 9)), rng.integers(50, 110)
    truth, spread = rng.normal(0, 0.8, items), rng.uniform(0.9, 1.6)
    y = rng.binomial(1, special.expit(rng.normal(0, spread, (persons, 1)) - truth))
    scores, solved = y.sum(axis=1), y.sum(axis=0)
    counts = np.bincount(scores, minlength=items + 1)

    def all_wrong(difficulty: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the density of each standardized ability with a score of zero, and its odds."""
        odds, product = np.exp(sigma[:, None] * ABILITIES), np.exp(ABILITIES**2 / 2)
        for ease in np.exp(-difficulty.T):
            product = product * (1 + odds * ease[:, None])
        return 1 / product, odds

    def marginal(v: Values) -> np.ndarray:
        difficulty, logs = v["difficulty"], np.log(v["sigma"])
        fit = normal(difficulty, 0, 2).sum(axis=1) + normal(logs, 0, 0.5) - logs
        density, odds = all_wrong(difficulty, v["sigma"])
        for count in counts:
            fit += count * np.log(density.sum(axis=1))
            density *= odds
        return fit - difficulty @ solved

    def constrain(points: np.ndarray) -> tuple[Values, np.ndarray]:
        return {"difficulty": points[:, 1:], "sigma": np.exp(points[:, 0])}, points[:, 0]

    def rest(given: Conditional) -> None:
        difficulty, sigma, rng = given["difficulty"], given["sigma"], given.rng

        def draw(difficulty: np.ndarray, sigma: np.ndarray) -> np.ndarray:
            density, odds = all_wrong(difficulty, sigma)
            return np.column_stack([_ability(density * odds**s, rng) for s in scores[:2]])

        if rng:
            given.values["ability"] = sigma[:, None] * in_chunks(draw, difficulty, sigma)
            return
        ability, (density, odds) = given["ability"], all_wrong(difficulty, sigma)
        areas = np.column_stack([(density * odds**score).sum(axis=1) for score in scores])
        given.add(ability * scores - (ability / sigma[:, None]) ** 2 / 2 - np.log(areas))
        given.add(-np.logaddexp(0, ability[:, :, None] - difficulty[:, None]))
        given.add(-persons * centred * np.log(sigma))

    person, item = np.indices(y.shape).reshape(2, -1) + 1
    return in_two_stages(
        f"Rasch, {'centred' if centred else 'non centred'}, {persons} persons, {items} items",
        "rasch_centred" if centred else "rasch_non_centred",
        {"N": y.size, "J": persons, "K": items, "person": person, "item": item, "y": y.ravel()},
        Resampled(marginal, constrain, np.append(np.log(spread), truth)),
        rest,
        lambda v: [v["sigma"], v["difficulty"][:, :4], v["ability"][:, :2]],
    )


def _ability(density: np.ndarray, rng: Generator) -> np.ndarray:
    """Draw a standardized ability from each row of densities at `ABILITIES`, as a grid does."""
    slopes = np.gradient(np.log(density), axis=1)
    below = (density * (1 + slopes**2 / 24)).cumsum(axis=1)
    cell = (below < below[:, -1:] * rng.random((len(below), 1))).sum(axis=1)
    inside = within_cell(slopes[np.arange(len(cell)), cell], rng)
    return ABILITIES[cell] + (ABILITIES[1] - ABILITIES[0]) * inside


def factors_and_items(rng: Generator) -> Posterior:
    """A one-factor model or a Rasch model, with a parameter for each person."""
    return _one_factor(rng) if rng.random() < 0.55 else _rasch(rng)
