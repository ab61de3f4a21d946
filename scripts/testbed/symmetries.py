"""Families with the modes of real models: aliases, angles at a bound, label and sign switches."""

from itertools import permutations

import numpy as np
from numpy.random import Generator
from scipy import special

from testbed.posterior import PROGRAMS, Posterior, Values
from testbed.quadrature import (
    Axis,
    Conditional,
    Grid,
    Resampled,
    in_two_stages,
    normal,
    nothing,
    two_coefficients,
)

# The lower bound and the whole turn of each unit of angle.
UNITS = {
    "hours": (0.0, 24.0),
    "signed radians": (-np.pi, 2 * np.pi),
    "radians": (0.0, 2 * np.pi),
    "degrees": (0.0, 360.0),
    "days": (0.0, 365.0),
}
# The range of a period, in steps between measurements. It holds a period and its first alias.
SHORTEST, LONGEST = 1.1, 50.0


def _wave(
    t: np.ndarray, y: np.ndarray, frequency: np.ndarray, sigma: np.ndarray, prior: float
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Give the log likelihood of a frequency, and the law of the cosine's and sine's amplitudes."""
    distinct, which = np.unique(frequency, return_inverse=True)
    phase = 2 * np.pi * distinct[:, None] * t
    cos, sin = np.cos(phase), np.sin(phase)
    gram = [np.einsum("ij,ij->i", a, b)[which] for a, b in ((cos, cos), (cos, sin), (sin, sin))]
    fit, law = two_coefficients(gram, ((cos @ y)[which], (sin @ y)[which]), y @ y, sigma, prior)
    return fit - len(y) * np.log(sigma), law


def _aliased_series(rng: Generator, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Give times and values, in units of the step and the amplitude, whose alias has real mass."""
    rows = int(rng.integers(15, 41))
    span = int(rng.integers(rows + 5, 100))
    frequencies = np.linspace(1 / LONGEST, 1 / SHORTEST, 3000)
    while True:
        t = np.sort(rng.choice(span, rows, replace=False)) - rng.choice([0, span // 2])
        t = t + rng.normal(0, rng.uniform(0.005, 0.04), rows)
        y = rng.normal(np.cos(2 * np.pi * (rng.uniform(0.12, 0.42) * t + rng.random())), noise)
        masses = special.softmax(_wave(t, y, frequencies, noise, 1.0)[0])
        if 0.1 < masses[frequencies > 0.5].sum() < 0.9:
            return t, y


def aliased_periods(rng: Generator) -> Posterior:
    """A period from nearly regular measurements, which its alias fits about as well."""
    name = str(rng.choice(["period", "log_period", "frequency"]))
    known = name == "period" or (name == "frequency" and rng.random() < 0.5)
    step, unit, noise = rng.choice([1.0, 1, 7, 24]), 10 ** rng.uniform(-1, 2), rng.uniform(0.3, 0.6)
    t, y = _aliased_series(rng, noise)
    t, y, noise, ends = step * t, unit * y, unit * noise, step * np.array([SHORTEST, LONGEST])
    ends, to_frequency = {
        "period": (ends, np.reciprocal),
        "log_period": (np.log(ends), lambda x: np.exp(-x)),
        "frequency": (1 / ends[::-1], np.asarray),
    }[name]

    def marginal(x: np.ndarray, sigma: np.ndarray = noise) -> np.ndarray:
        return _wave(t, y, to_frequency(x), sigma, unit)[0] + normal(sigma, 0, unit)

    def rest(given: Conditional) -> None:
        sigma = noise if known else given["sigma"]
        mean, scale, shift, slope, spread = _wave(t, y, to_frequency(given[name]), sigma, unit)[1]
        polar = name == "frequency"
        if polar and not given.rng:
            wave = given["amplitude"] * np.exp(1j * given["phase"])
            given.values |= {"a": wave.real, "b": wave.imag}
            given.add(np.log(given["amplitude"]))
        given.normal("b", shift + slope * given.normal("a", mean, scale), spread)
        if polar:
            wave = given.values.pop("a") + 1j * given.values.pop("b")
            given.values |= {"amplitude": abs(wave), "phase": np.angle(wave)}

    def quantities(values: Values) -> list[np.ndarray]:
        return [*values.values(), step * to_frequency(values[name]) > 0.5]

    axes = {name: Axis(*ends, log=name == "period", cells=16_000)}
    if not known:
        axes["sigma"] = Axis(noise / 6, 5 * unit, log=True, cells=48)
    data = {"N": len(y), "t": t, "y": y, "low": ends[0], "high": ends[1], "unit": unit}
    label = f"aliased {name}, {'known' if known else 'unknown'} noise, N={len(y)}"
    program = f"wave_{name}" + ("_known_noise" if known else "")
    data |= {"sigma": noise} if known else {}
    return in_two_stages(label, program, data, Grid(marginal, **axes), rest, quantities)


def _log_i0(x: np.ndarray) -> np.ndarray:
    return np.log(special.i0e(x)) + x


def _near_the_bound(rng: Generator, count: int, error: float) -> np.ndarray:
    """Give radians past a bound. The first, and about half of the rest, are within their error."""
    near = np.append(True, rng.random(count - 1) < 0.5)
    return np.where(near, rng.normal(0, 0.6 * error, count), rng.uniform(0, 2 * np.pi, count))


def _angle_quantities(values: Values, middle: float) -> list[np.ndarray]:
    """Give the angles that come first, their sides, the mean of all, and the other scalars."""
    angle = values["angle"]
    others = [part for part in values.values() if part.ndim == 1]
    mean = [angle.mean(axis=1)] if angle.shape[1] > 1 else []
    return [angle[:, :3], angle[:, :3] < middle, *mean, *others]


def _directions(rng: Generator, count: int, unit: str) -> Posterior:
    (low, turn), known = UNITS[unit], rng.random() < 0.5
    each, kappa = int(rng.integers(6, 25)), np.exp(rng.uniform(0, 2.5))
    seen = rng.vonmises(0, kappa, (count, each))
    seen -= np.angle(np.exp(1j * seen).sum(axis=1, keepdims=True))
    seen += _near_the_bound(rng, count, (each * kappa) ** -0.5)[:, None]
    y = low + (seen * turn / (2 * np.pi)) % turn
    resultant = np.exp(2j * np.pi * y / turn).sum(axis=1)

    def marginal(kappa: np.ndarray) -> np.ndarray:
        fit = _log_i0(kappa[:, None] * abs(resultant)).sum(axis=1) - y.size * _log_i0(kappa)
        return fit + np.log(kappa) - 0.2 * kappa

    def rest(given: Conditional) -> None:
        concentration = given["kappa"][:, None] * abs(resultant)
        given.angle("angle", np.angle(resultant), concentration, low, turn)

    def draw(draws: int, rng: Generator) -> Values:
        rest(given := Conditional({"kappa": np.full(draws, kappa)}, rng))
        return {"angle": given["angle"]}

    def log_density(values: Values) -> np.ndarray:
        rest(given := Conditional(values | {"kappa": np.full(len(values["angle"]), kappa)}, None))
        return given.log_density

    def quantities(values: Values) -> list[np.ndarray]:
        return _angle_quantities(values, low + turn / 2)

    group = np.repeat(np.arange(count) + 1, each)
    data = {"N": y.size, "J": count, "group": group, "y": y.ravel(), "low": low, "turn": turn}
    label = f"{count} directions in {unit}, {'known' if known else 'unknown'} concentration"
    if known:
        return Posterior(
            label,
            PROGRAMS / "directions_known_concentration.stan",
            data | {"kappa": kappa},
            draw,
            lambda values: np.column_stack(quantities(values)),
            log_density,
        )
    grid = Grid(marginal, kappa=Axis(1e-4, 300, log=True))
    return in_two_stages(label, "directions", data, grid, rest, quantities)


def _seasons(rng: Generator, count: int, unit: str) -> Posterior:
    """The times cover whole cycles evenly, so each phase is von Mises given the scales."""
    (low, turn), size = UNITS[unit], 10 ** rng.uniform(-1, 2)
    t = np.arange(12 * rng.integers(1, 4 if count < 8 else 3) + 12 * (count < 3)) * turn / 12
    radians, noise = 2 * np.pi * t / turn, rng.uniform(0.4, 1.2)
    peak = 2 * np.pi * low / turn + _near_the_bound(rng, count, noise * (2 / len(t)) ** 0.5)
    y = size * rng.normal(rng.normal(0, 3) + np.cos(radians - peak[:, None]), noise)
    resultant, squares = y @ np.exp(1j * radians), y.size * y.var()

    def marginal(amplitude: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        fit = _log_i0((amplitude / sigma**2)[:, None] * abs(resultant)).sum(axis=1)
        fit -= (squares + y.size * amplitude**2 / 2) / (2 * sigma**2) + (y.size - 1) * np.log(sigma)
        fit += normal(y.mean(), 0, np.sqrt(100 * size**2 + sigma**2 / y.size))
        return fit + normal(amplitude, 0, 2 * size) + normal(sigma, 0, 2 * size)

    def rest(given: Conditional) -> None:
        precision = y.size / given["sigma"] ** 2 + (10 * size) ** -2
        given.normal("level", y.sum() / given["sigma"] ** 2 / precision, precision**-0.5)
        concentration = (given["amplitude"] / given["sigma"] ** 2)[:, None] * abs(resultant)
        given.angle("angle", np.angle(resultant), concentration, low, turn)

    grid = Grid(marginal, amplitude=Axis(0, 8 * size), sigma=Axis(size / 30, 10 * size, log=True))
    return in_two_stages(
        f"{count} seasonal phases in {unit}",
        "seasons",
        {"N": len(t), "J": count, "t": t, "y": y, "low": low, "turn": turn, "unit": size},
        grid,
        rest,
        lambda values: _angle_quantities(values, low + turn / 2),
    )


def angles(rng: Generator) -> Posterior:
    """Mean directions or seasonal phases, with mass on both sides of their bounds."""
    count, unit = int(rng.choice([1, 1, 2, 3, 5, 8, 12, 15])), str(rng.choice(list(UNITS)))
    return (_directions if rng.random() < 0.6 else _seasons)(rng, count, unit)


def _mixture_fit(
    y: np.ndarray, mu: np.ndarray, sigma: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    z, total = y / sigma[:, None], np.full((len(mu), len(y)), 1e-300)
    for k in range(mu.shape[1]):
        # The exponential is slow where it underflows.
        squares = np.minimum((z - (mu[:, k] / sigma)[:, None]) ** 2, 1200)
        total += weight[..., k, None] * np.exp(-0.5 * squares)
    return np.log(total).sum(axis=1) - len(y) * np.log(sigma)


def _two_means(rng: Generator, unit: float) -> Posterior:
    """Components that overlap. Known weights that are not quite equal favour one labelling."""
    rows, gap, share = int(rng.integers(40, 120)), rng.uniform(2, 4), rng.choice([0.5, 0.48, 0.46])
    y = unit * rng.normal(rng.normal(0, 3) + gap * (rng.random(rows) < share))
    weight = np.array([share, 1 - share])

    def density(mu1: np.ndarray, mu2: np.ndarray) -> np.ndarray:
        mu = np.column_stack([mu1, mu2])
        fit = _mixture_fit(y, mu, np.full(len(mu), unit), weight)
        return fit + normal(mu, 0, 10 * unit).sum(axis=1)

    axis = Axis(y.mean() - 5 * unit, y.mean() + 5 * unit, cells=200)
    return in_two_stages(
        f"2 overlapping components, N={rows}",
        "two_means",
        {"N": rows, "y": y, "sigma": unit, "share": share},
        Grid(density, mu1=axis, mu2=axis),
        nothing,
        lambda v: [v["mu1"], v["mu2"], abs(v["mu1"] - v["mu2"]), v["mu1"] < v["mu2"]],
    )


def _components(rng: Generator, unit: float) -> Posterior:
    """One labelling is resampled under the sum of all their priors, and the labels drawn after."""
    count = int(rng.integers(2, 4))
    centres = np.cumsum(rng.uniform(5, 9, count))
    centres += rng.normal(0, 3) - centres.mean()
    y = unit * rng.normal(np.repeat(centres, rng.integers(20, 50, count)))
    guess = unit * rng.choice([0, 1]) * rng.normal(0, 3, count)
    orders = np.array(list(permutations(range(count))))

    def priors(mu: np.ndarray) -> np.ndarray:
        return normal(mu[:, orders], guess, 10 * unit).sum(axis=2)

    def unlabelled(v: Values) -> np.ndarray:
        fit = _mixture_fit(y, v["mu"], v["sigma"], v["weight"]) + np.log(v["weight"]).sum(axis=1)
        return fit + normal(v["sigma"], 0, 2 * unit) + np.logaddexp.reduce(priors(v["mu"]), axis=1)

    def constrain(points: np.ndarray) -> tuple[Values, np.ndarray]:
        mu, sigma = unit * points[:, :count], unit * np.exp(points[:, count])
        weight = special.softmax(np.pad(points[:, count + 1 :], ((0, 0), (0, 1))), axis=1)
        jacobian = points[:, count] + np.log(weight).sum(axis=1)
        ordered = (np.diff(mu) > 0).all(axis=1)
        return {"mu": mu, "sigma": sigma, "weight": weight}, np.where(ordered, jacobian, -np.inf)

    def relabel(given: Conditional) -> None:
        chances = special.log_softmax(priors(given["mu"]), axis=1)
        if not given.rng:
            given.add(chances[:, 0])
            return
        order = orders[(chances + given.rng.gumbel(size=chances.shape)).argmax(axis=1)]
        for name in ("mu", "weight"):
            given.values[name] = np.take_along_axis(given[name], order, axis=1)

    def quantities(v: Values) -> list[np.ndarray]:
        mu = v["mu"]
        below = [mu[:, i] < mu[:, j] for j in range(count) for i in range(j)]
        return [mu, mu.min(axis=1), v["sigma"], v["weight"][:, 0], *below]

    return in_two_stages(
        f"{count} components, {'asymmetric' if guess.any() else 'symmetric'} prior, N={len(y)}",
        "components",
        {"N": len(y), "K": count, "y": y, "guess": guess, "unit": unit},
        Resampled(unlabelled, constrain, np.append(centres, np.zeros(count))),
        relabel,
        quantities,
    )


def _product(rng: Generator, unit: float) -> Posterior:
    rows, guess = int(rng.integers(20, 200)), rng.choice([0, 0.2, 0.5])
    x = rng.standard_normal(rows)
    y = unit * rng.normal(rng.choice([-1, 1]) * rng.uniform(0.4, 2.5) * x)

    def law(a: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = (a / sigma) ** 2 * (x @ x) + unit**-2
        return a * (x @ y) / sigma**2 / precision, precision**-0.5

    def marginal(a: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        mean, scale = law(a, sigma)
        fit = -(y @ y) / (2 * sigma**2) - rows * np.log(sigma) - normal(0, mean, scale)
        return fit + normal(a, guess, 1) + normal(sigma, 0, 2 * unit)

    sigma = Axis(unit / 5, 5 * unit, log=True, cells=160)
    return in_two_stages(
        f"product of two signs, N={rows}",
        "product",
        {"N": rows, "x": x, "y": y, "guess": guess, "unit": unit},
        Grid(marginal, a=Axis(-7, 7, cells=1400), sigma=sigma),
        lambda given: given.normal("b", *law(given["a"], given["sigma"])),
        lambda v: [*v.values(), v["a"] * v["b"], v["a"] > 0],
    )


def _squared_scale(rng: Generator, unit: float) -> Posterior:
    rows, guess = int(rng.integers(15, 150)), unit * rng.choice([0, 0.5, 1])
    error = unit * rng.uniform(0.2, 1, rows)
    y = rng.normal(unit * rng.normal(0, 3), np.hypot(error, unit * rng.uniform(0.5, 2)))

    def law(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = 1 / (s[:, None] ** 2 + error**2)
        precision = weights.sum(axis=1) + (10 * unit) ** -2
        return weights @ y / precision, precision**-0.5

    def marginal(s: np.ndarray) -> np.ndarray:
        fit = normal(y, 0, np.hypot(s[:, None], error)).sum(axis=1) - normal(0, *law(s))
        return fit + normal(s, guess, 2 * unit)

    return in_two_stages(
        f"squared scale, N={rows}",
        "squared_scale",
        {"N": rows, "y": y, "se": error, "guess": guess, "unit": unit},
        Grid(marginal, s=Axis(-12 * unit, 12 * unit, cells=4000)),
        lambda given: given.normal("mu", *law(given["s"])),
        lambda v: [*v.values(), abs(v["s"]), v["s"] > 0],
    )


def label_and_sign_switches(rng: Generator) -> Posterior:
    """Mixtures with unordered means, and parameters whose sign the likelihood does not see."""
    kinds = (_two_means, _components, _components, _product, _squared_scale)
    return kinds[rng.integers(len(kinds))](rng, 10 ** rng.uniform(-1, 1.5))
