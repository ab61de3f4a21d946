"""Algorithm 1's calibration, against a leapfrog written out in NumPy and against exact moments."""

import pickle

import numpy as np
import pytest
from dynamics import advance
from gaussians import COVARIANCE, DATA, MEAN, PROGRAM, SCALES, WALLED, open_runner
from targets import context_of, random_map

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.kernel import SPLIT
from ehmc_stan.core.particles import Particles
from ehmc_stan.core.plan import Plan
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.kernels.phase_space import THETA, V
from ehmc_stan.kernels.points import evaluated_points
from ehmc_stan.maps import linear
from ehmc_stan.maps.inverse import to_standard
from ehmc_stan.paper import stopping_rules
from ehmc_stan.paper.adapt_param import TOLERANCE
from ehmc_stan.paper.algorithm_1 import SMALLEST_BLOCK, algorithm_1


@pytest.fixture
def runner(write_model):
    with open_runner(write_model(PROGRAM), DATA) as opened:
        yield opened


def exact_particles(count):
    rng = np.random.default_rng(1)
    return Particles(rng.multivariate_normal(MEAN, COVARIANCE, count), rng.uniform(1, 2, count))


def calibrate(runner, particles, transport=None, **changes):
    seeds = np.random.SeedSequence(1)
    return algorithm_1(runner, Plan(**changes), particles, seeds, Reporter(), transport)


def first_velocities():
    """Give the velocities of the first block in the first epoch, forward and backward in turn."""
    rng = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(0, 0)))
    forward = rng.standard_normal((SMALLEST_BLOCK, 3))
    return np.stack([forward, -forward], axis=1).reshape(-1, 3)


def root_of(transport):
    return linear.forward(transport, np.eye(3)).T - transport.shift[:, None]


def excursion(start, momentum, step_size, inverse_mass, metric):
    """Give the positions up to the first U-turn in a metric, and the acceptance of each."""
    precision = np.linalg.inv(COVARIANCE)

    def energy(x, p):
        return 0.5 * ((x - MEAN) @ precision @ (x - MEAN) + p @ inverse_mass @ p)

    x, p, path, acceptances = start, momentum, [], []
    while (x - start) @ metric @ inverse_mass @ p >= 0:
        p = p - 0.5 * step_size * precision @ (x - MEAN)
        x = x + step_size * inverse_mass @ p
        p = p - 0.5 * step_size * precision @ (x - MEAN)
        path.append(x)
        acceptances.append(np.exp(min(0, energy(start, momentum) - energy(x, p))))
    return np.array(path), np.array(acceptances)


def replay(particles, transport, kernel, rule="u_turn"):
    root = root_of(transport)
    metric = np.eye(3) if rule == "u_turn" else np.linalg.inv(root @ root.T)
    starts = particles.positions.repeat(2, axis=0)
    return [
        excursion(start, np.linalg.solve(root.T, velocity), size, root @ root.T, metric)
        for start, velocity, size in zip(starts, first_velocities(), kernel.step_sizes, strict=True)
    ]


@pytest.mark.parametrize("rule", ["u_turn", "standard_u_turn"])
@pytest.mark.parametrize("metric", ["unit_e", "diag_e", "dense_e"])
def test_each_row_is_a_u_turn_at_the_wanted_acceptance(runner, metric, rule):
    particles = exact_particles(SMALLEST_BLOCK)
    transport, kernel, _ = calibrate(
        runner, particles, metric=metric, stopping_rule=rule, acceptance=0.7
    )
    covariance = np.cov(particles.positions.T, aweights=particles.weights, ddof=0)
    wanted = {"unit_e": np.eye(3), "diag_e": np.diag(np.diag(covariance)), "dense_e": covariance}
    assert root_of(transport) @ root_of(transport).T == pytest.approx(wanted[metric])
    assert kernel.weights == pytest.approx(particles.weights.repeat(2) / 2)
    paths = replay(particles, transport, kernel, rule)
    assert kernel.lengths.tolist() == [len(path) for path, _ in paths]
    excess = np.array([acceptances.mean() - 0.7 for _, acceptances in paths])
    assert excess.min() >= -TOLERANCE
    assert np.mean(excess <= TOLERANCE) > 0.5


@pytest.mark.parametrize("metric", ["diag_e", "dense_e"])
def test_the_second_epoch_takes_the_covariance_of_nu(runner, metric):
    particles = exact_particles(SMALLEST_BLOCK)
    paths = replay(particles, *calibrate(runner, particles, metric=metric)[:2])
    points, masses = [], []
    for row, (path, acceptances) in enumerate(paths):
        points += [*path, particles.positions[row // 2]]
        masses += [*particles.weights[row // 2] * np.append(acceptances, sum(1 - acceptances))]
    wanted = np.cov(np.transpose(points), aweights=masses, ddof=0)
    root = root_of(calibrate(runner, particles, metric=metric, epochs=2)[0])
    assert root @ root.T == pytest.approx(wanted if metric == "dense_e" else wanted * np.eye(3))


def test_epochs_mend_a_mass_matrix_from_one_particle(runner):
    transport, _, choices = calibrate(runner, Particles(np.tile(MEAN, (200, 1))), epochs=3)
    assert choices["particle_ess"] == pytest.approx(1)
    assert (abs(np.log(transport.scale / SCALES)) < np.log(2)).all()


def test_threads_change_nothing(runner, write_model):
    alone = calibrate(runner, exact_particles(100), epochs=2)[1]
    with open_runner(write_model(PROGRAM), DATA, threads=3) as threaded:
        assert np.array_equal(
            calibrate(threaded, exact_particles(100), epochs=2)[1].step_sizes, alone.step_sizes
        )
        assert threaded.evaluations == runner.evaluations


def test_a_nonlinear_map_stays_fixed_and_turns_in_the_models_space(runner):
    given = random_map(np.random.default_rng(1))
    given = given._replace(center=MEAN, spread=SCALES)
    particles, context = exact_particles(SMALLEST_BLOCK), context_of(runner.model)
    transport, kernel, _ = calibrate(runner, particles, given, epochs=1, acceptance=0.95)
    assert transport is given
    points = evaluated_points(context, given, to_standard(given, particles.positions)).repeat(
        2, axis=0
    )
    points[:, V, :3] = first_velocities()
    for point, size, length in zip(points, kernel.step_sizes, kernel.lengths, strict=True):
        start = point[THETA, :3].copy()
        for step in range(1, length + 1):
            advance(context, given, point[None], size)
            advance(context, given, further := point[None].copy(), 1e-7)
            here, ahead = point[THETA, :3], further[0, THETA, :3]
            assert ((here - start) @ (ahead - here) < 0) == (step == length)


def test_the_split_integrator_and_the_bound_on_steps(runner):
    exact = linear.from_covariance(MEAN, COVARIANCE)
    kernel = calibrate(runner, exact_particles(20), exact, integrator="split")[1]
    assert (kernel.integrators == SPLIT).all()
    assert kernel.step_sizes == pytest.approx(np.pi / 2)
    _, kernel, choices = calibrate(runner, exact_particles(20), metric="unit_e", max_steps=5)
    assert kernel.lengths.max() == 5
    assert choices["capped_excursions"] == np.sum(kernel.lengths == 5)


def test_a_wall_does_not_drive_the_step_size_to_nothing(write_model):
    x = np.append(abs(np.random.default_rng(1).standard_normal(200)), -1)[:, None]
    with open_runner(write_model(WALLED)) as runner:
        _, kernel, choices = calibrate(runner, Particles(x))
        with pytest.raises(EhmcError, match="negative x"):
            calibrate(runner, Particles([[-1.0], [-2.0]]))
    assert choices["failed_excursions"] == 2
    assert np.median(kernel.step_sizes) > 0.1
    assert kernel.lengths.max() < 50


def test_a_flat_density_is_found_out_early(write_model):
    with open_runner(write_model("parameters { real x; } model {}")) as runner:
        with pytest.raises(EhmcError, match="improper"):
            calibrate(runner, Particles(np.arange(16.0)[:, None]))
        assert runner.evaluations < 100 * Plan().max_steps


def test_a_users_rule_sees_start_position_velocity_and_time(runner):
    particles, limit = exact_particles(20), 2.0
    built_in = calibrate(runner, particles)[1]

    def rule(start, position, velocity, time):
        return np.sum((position - start) * velocity) < 0 or time > 1e9

    assert np.array_equal(calibrate(runner, particles, stopping_rule=rule)[1][1], built_in.lengths)
    timed = calibrate(runner, particles, stopping_rule=lambda a, b, c, time: time > limit)[1]
    assert np.array_equal(timed.lengths, limit // timed.step_sizes + 1)


def test_a_lambda_can_be_sent_to_a_worker():
    sent = pickle.dumps(stopping_rules.portable(lambda a, b, c, time: time > 1))
    assert pickle.loads(sent)(*np.zeros((3, 1)), 2.0)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda a, b, c, time: pickle.dumps(a) == b"", "Numba cannot compile"),
        (lambda a, b: True, "Numba cannot compile"),
        (lambda a, b, c, time: time - 1, "must return True or False"),
        (lambda a, b, c, time: b[3] > 0, "raised an error"),
    ],
)
def test_a_faulty_rule_is_named(runner, rule, message):
    with pytest.raises(EhmcError, match=message):
        calibrate(runner, exact_particles(4), stopping_rule=rule)
