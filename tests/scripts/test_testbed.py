"""The test bed's judge, and that each family's exact draws belong to its Stan program."""

import numpy as np
import pytest
from scipy import stats

from bench import command
from bench.samplers import run_stan
from ehmc_stan.model.loading import load_model
from testbed import judge, report, runs, sbc
from testbed.quadrature import Axis, Grid

BY_QUADRATURE = list(runs.FAMILIES)[8:]


@pytest.mark.parametrize("family", [f for f in runs.FAMILIES if f not in BY_QUADRATURE])
def test_exact_draws_and_our_draws_both_pass(family):
    candidates = (runs.generate(family, 0, number) for number in range(4))
    posterior = min(candidates, key=lambda each: len(runs.as_problem(each).data))
    for sampler in ("exact", "ehmc"):
        assert runs.measure(posterior, sampler, 1)["right"]


def _program_log_density(model, parameters):
    """Give Stan's log density, less the Jacobian of the constraints."""
    point = model.unconstrain(parameters)
    steps = 1e-5 * np.eye(len(point))
    change = model.constrain_parameters(point + steps) - model.constrain_parameters(point - steps)
    jacobian = np.linalg.svd(change[:, : len(parameters)], compute_uv=False)
    return model.gradient(point)[0] - np.log(jacobian).sum()


@pytest.mark.parametrize("family", BY_QUADRATURE)
def test_the_law_of_the_exact_draws_has_the_density_of_the_program(family):
    candidates = (runs.generate(family, 0, number) for number in range(30))
    for posterior in {each.program: each for each in candidates}.values():
        problem = runs.as_problem(posterior)
        model = load_model(problem.program, problem.data, seed=1, backend="embedded")
        run = run_stan(problem, 1, draws=2, warmup=60, max_depth=5)
        exact = posterior.draw(100, np.random.default_rng(0))
        values = {name: np.concatenate(run.draws(name)) for name in exact}
        rows = np.column_stack([np.concatenate(run.draws(v.name)) for v in model.layout.parameters])
        difference = posterior.log_density(values) - [_program_log_density(model, r) for r in rows]
        assert np.ptp(difference) < 1e-3, posterior.label
        quantities = posterior.quantities(exact)
        assert quantities.shape[1] == posterior.quantities(values).shape[1] <= 10
        assert np.isfinite(quantities).all()


@pytest.mark.parametrize("cells", [0, 40])
def test_draws_from_a_grid_follow_its_density_even_in_wide_cells(cells):
    grid = Grid(
        lambda x, scale: stats.norm.logpdf(x) + stats.gamma.logpdf(scale, 3),
        x=Axis(-16, 16, cells=cells),
        scale=Axis(1e-3, 50, log=True, cells=cells),
    )
    values = grid.draw(100_000, np.random.default_rng(0))
    assert abs(values["x"].var() - 1) < 4.5 * np.sqrt(2 / 100_000)
    assert stats.kstest(values["scale"], stats.gamma(3).cdf).pvalue > 1e-4


def test_needles_keep_their_random_stream():
    direct = runs.BEYOND_REACH["needles"](np.random.default_rng([1, 8, 2]))
    assert runs.as_problem(runs.generate("needles", 1, 2)) == runs.as_problem(direct)


def test_the_judge_sees_a_missed_halo_and_allows_for_slow_mixing():
    rng = np.random.default_rng(0)
    exact = rng.standard_normal((50_000, 1)) * np.where(rng.random((50_000, 1)) < 0.05, 10, 1)
    assert judge.worst_error(rng.standard_normal((4, 1000, 1)), exact)[0] > judge.THRESHOLD
    slow = exact[:400].repeat(10, axis=0).reshape(4, 1000, 1)
    assert judge.worst_error(slow, exact)[0] < judge.THRESHOLD


@pytest.mark.parametrize("scale", [0.9, 1.0, 1.1])
def test_the_bias_has_the_size_and_sign_of_the_error_in_the_spread(scale):
    rng = np.random.default_rng(0)
    run, exact = scale * rng.standard_normal((4, 1000, 10)), rng.standard_normal((50_000, 10))
    bias = judge.bias(judge.errors(run, exact))
    tails = stats.norm.cdf(stats.norm.ppf(0.02) / scale) / 0.02 - 1
    assert bias["tails"][0] == pytest.approx(tails, abs=0.14)
    assert bias["variances"][0] == pytest.approx(scale**2 - 1, abs=0.05)
    assert [np.sign(pair[1]) * (abs(pair[1]) > 1.5) for pair in bias.values()] == 2 * [
        np.sign(scale - 1)
    ]


def test_the_report_gives_warnings_waste_seconds_and_bias(monkeypatch, tmp_path, capsys):
    def record(label, seconds, tails, **more):
        bias = {"tails": [tails, 10 * tails]}
        usual = {"right": True, "warnings": [], "ess": 500, "evaluations": 1000, "bias": bias}
        return usual | {"label": label, "seconds": seconds} | more

    saved = {
        "ehmc": [
            record("a", 8, 0.01, warnings=["R-hat"]),
            record("b", 5, 0.03, discarded_evaluations=100),
        ],
        "stan": [record("a", 2, 0.0), {"stopped": 20}],
    }

    def collect(make, folder, families, samplers, *_):
        return {(family, sampler): saved[sampler] for family in families for sampler in samplers}

    monkeypatch.setattr(report, "collect", collect)
    report.trust(tmp_path, 1, 2, 20, ["state spaces"], ["ehmc", "stan"])
    printed = capsys.readouterr().out
    assert "eHMC warns in 1 of 2 (50.0%) right runs." in printed
    assert "eHMC throws away 100 of 2,000 (5.0%) evaluations." in printed
    assert "| realistic | 1 | 4 | state spaces 0: a |" in printed
    assert "| eHMC | all | 2 | +2.00% ± 1.00% | +0.200 ± 0.100 |" in printed
    report.trust(tmp_path, 1, 2, 20, ["state spaces"], ["ehmc"])
    assert "Stan" not in capsys.readouterr().out


def test_ranks_that_are_not_uniform_get_a_small_p_value():
    uniform, narrow = sbc.p_values([{"ranks": [n % 100, 99 * (n % 2)]} for n in range(200)])
    assert uniform > 0.99 and narrow < 1e-10


@pytest.mark.parametrize(
    ("arguments", "row"),
    [(["trust", "--only", "ordinary"], "| all | 1 | 1 | 0 | 0 |"), (["sbc"], "| Poisson | Stan |")],
)
def test_the_tables_are_printed(tmp_path, capsys, arguments, row):
    command.main([*arguments, "--runs", "1", "--output", str(tmp_path)])
    assert row in capsys.readouterr().out
