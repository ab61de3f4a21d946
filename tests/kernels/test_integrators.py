"""The properties on which every transition rests: reversibility, volume and second order."""

import numpy as np
import pytest
from dynamics import advance
from hypothesis import given, settings
from hypothesis import strategies as st
from targets import MODES, PROGRAMS, Target, identity, open_context, random_map

from ehmc_stan.core.kernel import LEAPFROG, SPLIT
from ehmc_stan.kernels.phase_space import V, Z
from ehmc_stan.kernels.points import evaluated_points

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
integrators = st.sampled_from([LEAPFROG, SPLIT])

GAUSSIAN = Target(
    PROGRAMS / "modes.stan",
    '{"D": 2, "K": 2, "share": [0.5, 0.5], "place": [0, 0], "width": [1, 1]}',
    None,
    None,
)


def flow(transport, states, integrator, step_size, steps, target=MODES):
    """Advance rows of (z, v). Give them and their changes of energy."""
    context = open_context(target)
    points = evaluated_points(context, transport, states[:, :2])
    points[:, V, :2] = states[:, 2:]
    changes = advance(context, transport, points, step_size, steps, integrator)
    return np.hstack([points[:, Z, :2], points[:, V, :2]]), changes


def case(seed, count=1):
    rng = np.random.default_rng(seed)
    return random_map(rng, 2, 1), 0.7 * rng.standard_normal((count, 4))


@quick
@given(seeds, integrators, st.floats(0.01, 0.15), st.integers(1, 8))
def test_a_path_retraces_itself_when_the_velocity_is_flipped(seed, integrator, step_size, steps):
    transport, start = case(seed)
    flip = np.array([1, 1, -1, -1])
    end, _ = flow(transport, start, integrator, step_size, steps)
    back, _ = flow(transport, end * flip, integrator, step_size, steps)
    assert np.abs(end - start).max() > 1e-4
    np.testing.assert_allclose(back * flip, start, atol=1e-9)


@quick
@given(seeds, integrators, st.floats(0.01, 0.15), st.integers(1, 8))
def test_a_path_keeps_volume(seed, integrator, step_size, steps):
    transport, start = case(seed)
    nudges = 1e-6 * np.vstack([np.eye(4), -np.eye(4)])
    ends, _ = flow(transport, start + nudges, integrator, step_size, steps)
    assert np.linalg.det((ends[:4] - ends[4:]) / 2e-6) == pytest.approx(1, abs=1e-5)


@quick
@given(seeds, integrators)
def test_the_energy_error_falls_with_the_square_of_the_step(seed, integrator):
    transport, start = case(seed, 9)
    _, coarse = flow(transport, start, integrator, 0.004, 50)
    _, fine = flow(transport, start, integrator, 0.002, 100)
    assert np.median(coarse / fine) == pytest.approx(4, rel=0.01)


@quick
@given(seeds, st.floats(0.1, 3.0))
def test_the_split_integrator_is_exact_on_a_standard_gaussian(seed, angle):
    _, start = case(seed)
    end, error = flow(identity(2), start, SPLIT, angle, 1, GAUSSIAN)
    turned = np.cos(angle) * start[:, :2] + np.sin(angle) * start[:, 2:]
    np.testing.assert_allclose(end[:, :2], turned, atol=1e-12)
    assert abs(error[0]) < 1e-12
