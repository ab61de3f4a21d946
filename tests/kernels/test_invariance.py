"""Chains that start from exact draws must stay exact, however bad their step size."""

import numpy as np
import pytest
from dynamics import advance
from scipy import stats
from targets import (
    FUNNEL,
    HALF_FUNNEL,
    HIERARCHY,
    MODES,
    identity,
    open_context,
    random_map,
    wrong_expansion,
    wrong_layer,
)

from ehmc_stan.core.conditional import Interpolant
from ehmc_stan.core.kernel import LEAPFROG, ROTATION, SPLIT, SURROGATE, make_kernel
from ehmc_stan.core.sampler import Component, Exchanges, Sampler, plain_sampler
from ehmc_stan.kernels import chains
from ehmc_stan.kernels.phase_space import THETA, V, new_points
from ehmc_stan.kernels.points import evaluated_points
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.maps.partition import locate, make_partition
from ehmc_stan.native.control import EVALUATIONS

CHAINS, TRANSITIONS = 20_000, 4
# In standard errors. With some 300 comparisons, a right kernel fails one with a chance of 0.2%.
BOUND = 4.5


def worst_error(target, positions):
    """Give the largest error of the means, variances and deciles, in standard errors."""
    z, count = target.standardize(positions), len(positions)
    errors = [z.mean(axis=0) * count**0.5, ((z**2).mean(axis=0) - 1) * (count / 2) ** 0.5]
    for level in (0.02, 0.1, 0.5, 0.9, 0.98):
        share = (z < stats.norm.ppf(level)).mean(axis=0)
        errors.append((share - level) / np.sqrt(level * (1 - level) / count))
    return np.abs(errors).max()


def run(target, sampler, count=CHAINS, transitions=TRANSITIONS):
    context, rng = open_context(target), np.random.default_rng(1)
    start, (transports, _, log_weights) = (
        target.draw(count, rng),
        zip(*sampler.components, strict=True),
    )
    # An exact draw of the pair (θ, component) takes the component by its responsibility.
    shares = locate(make_partition(transports, log_weights), start)[0]
    components = (rng.random((count, 1)) > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
    points = new_points(start)
    for k, transport in enumerate(transports):
        z = to_standard(transport, start[components == k])
        points[components == k] = evaluated_points(context, transport, z)
    seed = np.random.SeedSequence(2)
    result = chains.run_chains(
        context, sampler, points, seed, transitions, traced=transitions, components=components
    )
    # A chain's first conditional map is part of its start, and of no draw.
    starting = context.control[EVALUATIONS] - result.statistics[:, :, chains.STEPS].sum()
    assert starting > 2 * count if sampler.conditional else starting == count
    return start, chains.read_trace(result.trace).positions, result.statistics


def assert_invariant(target, sampler):
    start, path, statistics = run(target, sampler)
    assert worst_error(target, path[:, -1]) < BOUND
    assert (np.abs(path[:, -1] - start) > 1e-6).any(axis=1).mean() > 0.5
    assert 0.1 < statistics[:, :, chains.ACCEPTANCE].mean() < 0.9
    return start, path, statistics


def rough_kernel(integrator=LEAPFROG, retries=0):
    # A rotation by those paths' angles would seldom be accepted.
    sizes = [0.1, 0.4] if integrator == ROTATION else [0.5, 1.1]
    return make_kernel(sizes, [5, 2], [0.4, 0.6], integrator, retries=retries)


@pytest.mark.parametrize("integrator", [LEAPFROG, SPLIT, ROTATION])
@pytest.mark.parametrize("retries", [0, 3])
def test_each_integrator_leaves_the_funnel_invariant(integrator, retries):
    _, _, statistics = assert_invariant(
        FUNNEL, plain_sampler(identity(3), rough_kernel(integrator, retries))
    )
    assert (statistics[:, :, chains.RETRIES].mean() > 0.1) == (retries and integrator != ROTATION)


@pytest.mark.parametrize("retries", [0, 2])
def test_a_wrong_nonlinear_map_leaves_the_funnel_invariant(retries):
    assert_invariant(
        FUNNEL,
        plain_sampler(
            random_map(np.random.default_rng(3), strength=0.1), rough_kernel(SPLIT, retries)
        ),
    )


@pytest.mark.parametrize("retries", [0, 2])
def test_a_wrong_force_without_a_potential_leaves_the_funnel_invariant(retries):
    shapes = (3, 6), (3, 6), (3, 3), 3
    force = Interpolant(*map(np.random.default_rng(7).standard_normal, shapes))
    sampler = plain_sampler(identity(3), rough_kernel(SURROGATE, retries))
    _, path, _ = assert_invariant(FUNNEL, sampler._replace(force=force))
    assert not np.allclose(path, run(FUNNEL, sampler)[1])


def test_a_wrong_sparse_map_leaves_the_funnel_invariant():
    transport = random_map(np.random.default_rng(5), strength=0.1, sparse=True)
    assert_invariant(FUNNEL, plain_sampler(transport, rough_kernel(SPLIT, 2)))


def test_a_wrapped_and_mirrored_map_leaves_a_mixture_invariant():
    transport = random_map(np.random.default_rng(3), 2, 1, strength=0.1, wraps=True)
    assert_invariant(MODES, plain_sampler(transport, rough_kernel(SPLIT, 2)))


@pytest.mark.parametrize("variant", [1, 2])
def test_prhmc_leaves_the_funnel_invariant(variant):
    kernel = rough_kernel()._replace(refresh_probability=0.3, prhmc_variant=variant)
    assert_invariant(FUNNEL, plain_sampler(identity(3), kernel))


def misplaced_components(kernel):
    """Give three overlapping components with wrong maps, wrong weights and tables of their own."""
    rng = np.random.default_rng(4)
    places = (
        ([-0.7, -1.2], [1.2, 0.8], 0.0),
        ([2.2, 1.8], [0.4, 0.7], 0.5),
        ([0, 2.0], [1, 2.0], -1.5),
    )
    return tuple(
        Component(
            random_map(rng, 2, 1, sparse=n == 2)._replace(
                shift=np.array(shift), scale=np.array(scale)
            ),
            kernel._replace(step_sizes=kernel.step_sizes * (1 + 0.2 * n)),
            log_weight,
        )
        for n, (shift, scale, log_weight) in enumerate(places)
    )


@pytest.mark.parametrize(
    ("settings", "radial_moves"),
    [
        ({}, 0.0),
        ({"retries": 2}, 1.0),
        ({"refresh_probability": 0.5, "prhmc_variant": 1}, 0.5),
        ({"refresh_probability": 0.5, "prhmc_variant": 2}, 0.0),
    ],
)
def test_misplaced_components_leave_a_mixture_invariant(settings, radial_moves):
    components = misplaced_components(rough_kernel(SPLIT)._replace(**settings))
    start, path, statistics = assert_invariant(MODES, Sampler(components, radial_moves))
    assert ((start.sum(axis=1) > 2) != (path[:, -1].sum(axis=1) > 2)).mean() > 0.1
    assert set(statistics[:, -1, chains.COMPONENT]) == {0, 1, 2}


@pytest.mark.parametrize(
    ("changes", "radial_moves"),
    [({}, 0.0), ({"guessed": True, "share": 0.6}, 1.0), ({"expansion": wrong_expansion()}, 0.0)],
)
def test_a_wrong_conditional_layer_leaves_a_hierarchy_invariant(changes, radial_moves):
    layer = wrong_layer(np.random.default_rng(6), **changes)
    sampler = Sampler(
        (Component(identity(7), rough_kernel(LEAPFROG, 1)),), radial_moves, False, layer
    )
    start, path, _ = assert_invariant(HIERARCHY, sampler)
    assert (abs(path[:, -1, :2] - start[:, :2]) > 0.05).any(axis=1).mean() > 0.5


def test_without_their_own_move_the_hyperparameters_stay():
    layer = wrong_layer(np.random.default_rng(6), share=0.0)
    sampler = Sampler((Component(identity(7), rough_kernel(SPLIT)),), 1.0, False, layer)
    start, path, _ = run(HIERARCHY, sampler, 200)
    np.testing.assert_array_equal(path[:, -1, :2], start[:, :2])
    assert (path[:, -1, 2:] != start[:, 2:]).mean() > 0.5


@pytest.mark.parametrize("components", [1, 2])
def test_exchanges_alone_leave_a_hierarchy_invariant(components):
    rng, kernel = np.random.default_rng(3), make_kernel([1e-9], [12])
    maps = [identity(7)._replace(shift=rng.standard_normal(7)) for _ in range(components)]
    exchanges = Exchanges(np.array([[0, 2], [1, 3], [5, 4]]), np.array([0.5, 0.2, 0.3]))
    sampler = Sampler(tuple(Component(each, kernel) for each in maps), exchanges=exchanges)
    start, path, _ = run(HIERARCHY, sampler, transitions=2)
    assert worst_error(HIERARCHY, path[:, -1]) < BOUND
    assert (np.abs(path[:, -1] - start) > 0.1).any(axis=1).mean() > 0.3


def test_radial_moves_alone_leave_the_funnel_invariant():
    still = Component(random_map(np.random.default_rng(3), strength=0.1), make_kernel([1e-9], [1]))
    start, path, _ = run(FUNNEL, Sampler((still,), radial_moves=1.0), transitions=8)
    assert worst_error(FUNNEL, path[:, -1]) < BOUND
    assert (np.abs(path[:, -1] - start) > 0.1).any(axis=1).mean() > 0.5


@pytest.mark.parametrize("integrator", [SPLIT, ROTATION])
@pytest.mark.parametrize("retries", [0, 2])
def test_a_known_wall_leaves_a_cut_off_funnel_invariant_without_divergences(integrator, retries):
    kernel = make_kernel([0.15, 0.7], [3, 1], integrators=integrator, retries=retries)
    sampler = plain_sampler(identity(3), kernel, walls=True)
    _, path, statistics = assert_invariant(HALF_FUNNEL, sampler)
    _, _, unaware = run(HALF_FUNNEL, sampler._replace(walls=False))
    assert (path[:, :, 1] > 0).all()
    assert statistics[:, :, chains.DIVERGING].sum() < 0.5 * unaware[:, :, chains.DIVERGING].sum()


@pytest.mark.parametrize("retries", [0, 3])
def test_the_acceptance_rate_is_the_share_of_transitions_that_move(retries):
    sampler = plain_sampler(identity(3), rough_kernel(retries=retries))
    start, path, statistics = run(FUNNEL, sampler, transitions=1)
    moved = (np.abs(path[:, 0] - start) > 1e-9).any(axis=1).mean()
    assert abs(statistics[:, 0, chains.ACCEPTANCE].mean() - moved) < BOUND * 0.5 / CHAINS**0.5


def test_the_check_fails_when_every_path_is_accepted():
    context, rng, transport = open_context(FUNNEL), np.random.default_rng(1), identity(3)
    points = evaluated_points(context, transport, FUNNEL.draw(CHAINS, rng))
    points[:, V, :3] = rng.standard_normal((CHAINS, 3))
    advance(context, transport, points, 0.5)
    assert worst_error(FUNNEL, points[:, THETA, :3]) > 3 * BOUND


@pytest.mark.parametrize("variant", [1, 2])
@pytest.mark.parametrize("held", [2, 5])
def test_reusing_the_level_set_saves_gradients_and_changes_no_draw(variant, held, monkeypatch):
    kernel = make_kernel([0.3, 0.45], [4, 7])._replace(
        refresh_probability=0.2, prhmc_variant=variant
    )
    _, reused, with_reuse = run(MODES, plain_sampler(identity(2), kernel), 100, 12)
    monkeypatch.setattr(chains, "REUSE_POINTS", held)
    _, computed, without = run(MODES, plain_sampler(identity(2), kernel), 100, 12)
    np.testing.assert_allclose(reused, computed, atol=1e-6)
    assert with_reuse[:, :, chains.STEPS].sum() < 0.98 * without[:, :, chains.STEPS].sum()
