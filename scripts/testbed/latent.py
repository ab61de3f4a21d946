"""Realistic families with latent variables: hierarchies, state spaces and Gaussian processes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from testbed.posterior import Posterior, Values
from testbed.quadrature import Axis, Conditional, Grid, in_two_stages, normal, nothing

# Added to a latent process's correlations, so that they have a Cholesky factor.
NUGGET = 1e-6
# Draws whose log length scales round to the same multiple of this share one decomposition.
LENGTH_STEP = 0.005


def _scalars_and(name: str, values: Values) -> list[np.ndarray]:
    """Give the scalars, and the first, middle and last elements of a vector."""
    vector = values[name]
    return [*(v for v in values.values() if v.ndim == 1), vector[:, [0, vector.shape[1] // 2, -1]]]


def _normal_groups(rng: Generator) -> Posterior:
    """Estimates with known errors, as in a meta-analysis, or rows with an unknown scale."""
    known, centred, unit = rng.random() < 0.5, rng.random() < 0.5, 10 ** rng.uniform(-1, 2)
    groups = int(rng.choice([6, 8, 12, 20, 40, 80]))
    sizes = 2 + rng.poisson(rng.uniform(0, min(15, 300 / groups)), groups)
    group = np.repeat(np.arange(groups), sizes)
    effects = rng.normal(rng.normal(0, 3), rng.choice([0, 0.15, 0.4, 1]), groups)
    y = unit * rng.normal(effects[group])
    means = np.bincount(group, y) / sizes
    within = ((y - means[group]) ** 2).sum()

    def law(tau: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = 1 / (tau[:, None] ** 2 + sigma[:, None] ** 2 / sizes)
        precision = weights.sum(axis=1) + (10 * unit) ** -2
        return weights, weights @ means / precision, precision**-0.5

    def marginal(tau: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        weights, mean, scale = law(tau, sigma)
        fit = (np.log(weights).sum(axis=1) - weights @ means**2) / 2 - normal(0, mean, scale)
        fit -= within / (2 * sigma**2) + (len(y) - groups) * np.log(sigma)
        return fit - np.log1p((tau / unit) ** 2) + normal(sigma, 0, 2 * unit)

    def rest(given: Conditional) -> None:
        tau = given["tau"][:, None]
        sigma = np.full(len(tau), unit) if known else given["sigma"]
        weights, mean, scale = law(given["tau"], sigma)
        mu = given.normal("mu", mean, scale)[:, None]
        trust = tau**2 * weights
        given.normal("theta", mu + trust * (means - mu), sigma[:, None] * np.sqrt(trust / sizes))
        if not centred:
            given.add(groups * np.log(tau))

    tau = Axis(0, 300 * unit)
    if known:
        grid = Grid(lambda tau: marginal(tau, np.full(len(tau), unit)), tau=tau)
        data = {"y": means, "se": unit / np.sqrt(sizes)}
    else:
        grid = Grid(marginal, tau=tau, sigma=Axis(unit / 30, 15 * unit, log=True))
        data = {"N": len(y), "y": y, "group": group + 1}
    program = ("estimates" if known else "groups") + ("_centred" if centred else "_non_centred")
    return in_two_stages(
        f"{program.replace('_', ' ')}, J={groups}",
        program,
        data | {"J": groups, "unit": unit},
        grid,
        rest,
        lambda v: [np.log(v["tau"]), *_scalars_and("theta", {n: v[n] for n in v if n != "tau"})],
    )


def _rates(rng: Generator) -> Posterior:
    groups, mean = int(rng.choice([10, 18, 24, 40, 70])), rng.uniform(0.15, 0.6)
    trials, kappa = 10 + rng.poisson(rng.uniform(5, 60), groups), rng.choice([15, 50, 200, 1e4])
    y = rng.binomial(trials, rng.beta(mean * kappa, (1 - mean) * kappa, groups))

    def shapes(phi: np.ndarray, kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (phi * kappa)[:, None], ((1 - phi) * kappa)[:, None]

    def marginal(phi: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        a, b = shapes(phi, kappa)
        fit = special.betaln(a + y, b + trials - y) - special.betaln(a, b)
        return fit.sum(axis=1) - 2.5 * np.log(kappa)

    def rest(given: Conditional) -> None:
        a, b = shapes(given["phi"], given["kappa"])
        given.beta("theta", a + y, b + trials - y)

    return in_two_stages(
        f"beta-binomial, J={groups}",
        "rates",
        {"J": groups, "trials": trials, "y": y},
        Grid(marginal, phi=Axis(0, 1), kappa=Axis(1, 1e8, log=True)),
        rest,
        lambda v: [v["phi"], np.log(v["kappa"]), v["theta"][:, :3]],
    )


def variance_components(rng: Generator) -> Posterior:
    """Groups whose effects or rates may all be equal."""
    return _rates(rng) if rng.random() < 0.25 else _normal_groups(rng)


def _filter(
    y: np.ndarray, first: Any, tau: np.ndarray, sigma: np.ndarray, rho: Any
) -> Iterator[tuple[np.ndarray, ...]]:
    """Give each step's error of prediction with its variance, then the state's mean and variance.

    `first` is the variance of the first state.
    """
    mean, variance, innovation, noise, decay = 0 * tau, first, tau**2, sigma**2, rho**2
    for value in y:
        error, total = value - mean, variance + noise
        gain = variance / total
        mean, variance = mean + gain * error, gain * noise
        yield error, total, mean, variance
        mean, variance = rho * mean, decay * variance + innovation


def state_spaces(rng: Generator) -> Posterior:
    """A local level, or an AR(1) process seen with noise. The states are parameters."""
    level, centred, unit = rng.random() < 0.5, rng.random() < 0.5, 10 ** rng.uniform(-1, 2)
    steps, rho = int(rng.integers(20, 101)), 1.0 if level else rng.uniform(0.6, 0.95)
    innovations = rng.normal(0, rng.uniform(0.15 if level else 0.4, 1), steps)
    states = np.convolve(innovations, rho ** np.arange(steps))[:steps]
    y = unit * rng.normal(states + level * rng.normal(0, 5), rng.uniform(0.5, 1))

    def run(tau: np.ndarray, sigma: np.ndarray, rho: Any) -> Iterator[tuple[np.ndarray, ...]]:
        return _filter(y, (10 * unit) ** 2 if level else tau**2 / (1 - rho**2), tau, sigma, rho)

    def marginal(tau: np.ndarray, sigma: np.ndarray, rho: Any = 1.0) -> np.ndarray:
        fit = sum(error**2 / total + np.log(total) for error, total, *_ in run(tau, sigma, rho))
        prior = normal(tau, 0, unit) + 2 * np.log(sigma) - 3 * sigma / unit
        return prior - fit / 2 + normal(rho, 0.5, 0.5)

    def rest(given: Conditional) -> None:
        tau, rho = given["tau"], 1.0 if level else given["rho"]
        shift, pull, scale = np.empty((3, steps, len(tau)))
        for t, (*_, mean, variance) in enumerate(run(tau, given["sigma"], rho)):
            kept = tau**2 / (rho**2 * variance + tau**2) if t + 1 < steps else 1.0
            shift[t], scale[t] = kept * mean, np.sqrt(kept * variance)
            pull[t] = kept * rho * variance / tau**2
        given.chain("state", shift, pull, scale)
        if not centred:
            given.add((steps - 1) * np.log(tau) if level else steps * np.log(tau))
            given.add(0 * tau if level else -np.log1p(-(rho**2)) / 2)

    axes = {"tau": Axis(0, 7 * unit), "sigma": Axis(0, 10 * unit)}
    program = ("level" if level else "autoregression") + ("_centred" if centred else "_non_centred")
    return in_two_stages(
        f"{program.replace('_', ' ')}, T={steps}",
        program,
        {"T": steps, "y": y, "unit": unit},
        Grid(marginal, **axes, **({} if level else {"rho": Axis(-1, 1)})),
        rest,
        lambda values: _scalars_and("state", values),
    )


def gaussian_processes(rng: Generator) -> Posterior:
    """A squared exponential kernel, with the function integrated out or non-centred."""
    latent, unit, span = rng.random() < 0.4, 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(0, 2)
    rows = int(rng.integers(10, 31) if latent else rng.integers(20, 61))
    x = span * (np.sort(rng.random(rows)) if rng.random() < 0.5 else np.linspace(0, 1, rows))

    def spectrum(rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances = (x - x[:, None]) / rho[:, None, None]
        values, vectors = np.linalg.eigh(np.exp(-0.5 * np.minimum(distances**2, 200)))
        return np.maximum(values, 0) + latent * NUGGET, vectors

    (values,), (vectors,) = spectrum(span * rng.uniform(0.08, 0.3, 1))
    y = unit * rng.normal(vectors @ rng.normal(0, np.sqrt(values)), rng.uniform(0.15, 0.6))

    def marginal(rho: np.ndarray, alpha: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(rho, return_inverse=True)
        values, vectors = spectrum(distinct)
        total = alpha[:, None] ** 2 * values[which] + sigma[:, None] ** 2
        fit = -((y @ vectors)[which] ** 2 / total + np.log(total)).sum(axis=1) / 2
        prior = normal(alpha, 0, 2 * unit) + normal(sigma, 0, unit)
        return fit + prior - 6 * np.log(rho) - span / rho

    def function(given: Conditional) -> None:
        """Its elements are independent in the kernel's eigenvectors, given the three scales."""
        rho, f = given["rho"], given.values.get("f", np.empty((len(given["rho"]), rows)))
        if given.rng:
            rho = np.exp(LENGTH_STEP * np.round(np.log(rho) / LENGTH_STEP))
        distinct, which = np.unique(rho, return_inverse=True)
        values, vectors = spectrum(distinct)
        members = np.split(np.argsort(which), np.bincount(which).cumsum()[:-1])
        signal, noise = given["alpha"][:, None] ** 2 * values[which], given["sigma"][:, None] ** 2
        gain = signal / (signal + noise)
        if not given.rng:
            given.values["rotated"] = np.einsum("ni,nij->nj", f, vectors[which])
            given.add(np.log(signal) / 2)
        given.normal("rotated", gain * (y @ vectors)[which], np.sqrt(gain * noise))
        rotated = given.values.pop("rotated")
        if given.rng:
            for each, basis in zip(members, vectors, strict=True):
                f[each] = rotated[each] @ basis.T
        given.values["f"] = f

    grid = Grid(
        marginal,
        rho=Axis(span / 100, 30 * span, log=True),
        alpha=Axis(0, 14 * unit),
        sigma=Axis(0, 7 * unit),
    )
    return in_two_stages(
        f"{'latent' if latent else 'marginal'} Gaussian process, N={rows}",
        "process_latent" if latent else "process_marginal",
        {"N": rows, "x": x, "y": y, "span": span, "unit": unit},
        grid,
        function if latent else nothing,
        lambda values: _scalars_and("f", values) if latent else list(values.values()),
    )
