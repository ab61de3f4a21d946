"""The search for optima, and the Gaussians at them."""

import numpy as np
import pytest
from gaussians import DATA, MEAN, PROGRAM, SCALES, open_runner
from targets import PROGRAMS

from ehmc_stan.core.plan import make_plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.weights import normalized
from ehmc_stan.warmup.climbs import Search
from ehmc_stan.warmup.initialize import initialize
from ehmc_stan.warmup.noise import in_noise
from ehmc_stan.warmup.regions import bridge
from ehmc_stan.warmup.workspace import Workspace


@pytest.fixture(autouse=True)
def quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def workspace(runner):
    return Workspace(runner, make_plan(), Reporter(), 1)


def test_a_gaussian_has_one_candidate_that_is_exact(write_model):
    with open_runner(write_model(PROGRAM), DATA) as runner:
        (region,) = initialize(workspace(runner), None).regions
    assert abs((region.transport.shift - MEAN) / SCALES).max() < 0.01
    assert region.evenness > 0.7


def test_separate_modes_are_found_and_weighed():
    data = {"D": 2, "K": 2, "share": [0.2, 0.8], "place": [-4, 5], "width": [1, 0.4]}
    with open_runner(PROGRAMS / "modes.stan", data) as runner:
        regions = initialize(workspace(runner), None).regions
    masses = np.array([region.log_mass for region in regions])
    assert normalized(masses) == pytest.approx([0.8, 0.2], abs=0.05)
    assert [region.transport.shift[0] for region in regions] == pytest.approx([5, -4], abs=0.7)


def test_a_rough_landscape_gets_starts_until_its_optima_are_seen(write_model):
    code = "parameters { real<lower=0, upper=1> x; } model { target += 9 * cos(200 * x + 3); }"
    with open_runner(write_model(code), {}) as runner:
        search = Search(workspace(runner), None).begin()
        assert search.is_rough and len(search.ends.counts) < 25
        search.exhaust()
    assert not search.is_rough and len(search.ends.counts) >= 30  # of 32


@pytest.mark.parametrize(("faint", "is_rough"), [("x", False), ("sin(x)", True)])
def test_poor_optima_prolong_the_search_only_if_they_may_be_aliases(write_model, faint, is_rough):
    code = f"""parameters {{ real x; }} model {{ real k = round(x / 10);
        target += -square(x - 10 * k) - 100 * abs(k) + 1e-6 * {faint}; }}"""
    with open_runner(write_model(code), {}) as runner:
        search = Search(workspace(runner), None)
        search.add(np.append(np.linspace(-3, 3, 20), [21, 31, 41])[:, None])
    assert list(search.ends.counts) == [20, 1, 1, 1] and search.is_rough == is_rough


CANCELLING = "lgamma(2 * exp(a)) - 2 * lgamma(exp(a)) - 2 * exp(a) * log2()"


@pytest.mark.parametrize(
    ("term", "place", "expected"),
    [
        (CANCELLING, 12, False),
        (CANCELLING, 37, True),
        ("-50 * exp(a) * log(1 + exp(-a))", 60, True),
        ("lgamma(exp(a) + 9) - lgamma(exp(a))", 150, True),
        ("-50 * exp(a) * log1p(exp(-a))", 60, False),
        ("-square(a - 2000) * 1e10 + floor(100 * a + 0.123)", 2000, False),
    ],
)
def test_rounding_noise_is_told_from_steps_and_from_curvature(write_model, term, place, expected):
    code = f"parameters {{ real a; }} model {{ target += {term}; }}"
    with open_runner(write_model(code), {}) as runner:
        assert in_noise(runner, np.array([float(place)])) == expected


def test_rounding_noise_is_no_optimum(write_model):
    code = """parameters { real a; }
        model { target += -50 * exp(a) * log(1 + exp(-a)) - square(a - 9) / 200; }"""
    with open_runner(write_model(code), {}) as runner:
        search = Search(workspace(runner), None)
        search.add(np.array([[-3.0], [60.0]]))
    assert search.ends.positions.max() < 9


@pytest.mark.parametrize("spread", [0.5, 3.0])
def test_the_bridge_finds_a_mass_that_importance_sampling_falls_short_of(spread):
    """Log ratios are Gaussian, with means ∓ spread²/2 around the log mass under the two laws."""
    noise = spread * np.random.default_rng(1).standard_normal((2, 200, 64))
    drawn, own = noise[0] + 5 - spread**2 / 2, noise[1] + 5 + spread**2 / 2
    both = np.median([bridge(*pair)[0] for pair in zip(drawn, own, strict=True)])
    alone = np.median([bridge(row, row[:0])[0] for row in drawn])
    assert both == pytest.approx(5, abs=0.1) and (alone < 4.5) == (spread > 1)
