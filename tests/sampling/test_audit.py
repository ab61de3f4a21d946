"""What a run has seen is acted on, in every stretch, and is not forgotten."""

from dataclasses import replace

import numpy as np
import pytest
from programs import sample

import ehmc_stan
from ehmc_stan import Settings
from ehmc_stan.core.particles import ScoredPoints
from ehmc_stan.sampling import kept_run, run
from testbed.judge import error_of_mean

# A needle with a tenth of the mass, which no search finds, and a cusp that no step size can cross.
NEEDLE = """parameters { vector[8] x; }
    model { target += log_mix(0.9, std_normal_lpdf(x), normal_lpdf(x | 9, 0.01)); }"""
CUSP = """parameters { real a, b; }
    model { [a, b] ~ std_normal(); if (a > 7) target += -1e13 * square(b) * square(a - 7); }"""


def having_seen(monkeypatch, **seen):
    """Start the chains as if a run that saw these things had been discarded."""
    real = run.Sampling.run

    def started(sampling, progress, goal):
        return real(sampling, replace(progress, **seen), goal)

    monkeypatch.setattr(run.Sampling, "run", started)


@pytest.mark.parametrize("recalibrations", [1, 2])
def test_mass_that_a_discarded_run_saw_is_sampled_or_reported(
    write_model, monkeypatch, recalibrations
):
    program = write_model(NEEDLE)
    assert sample(program)[0]["posterior"]["x"].max() < 6
    x = 9 + 0.01 * np.random.default_rng(1).standard_normal((1, 20, 8))
    having_seen(monkeypatch, discarded=[ScoredPoints(x, -x, np.full((1, 20), 23.0))])
    result, messages = sample(program, settings=Settings(recalibrations=recalibrations))
    inside = result["posterior"]["x"].values[..., 0] > 6
    if recalibrations == 1:
        assert not inside.any() and messages[0].startswith("Part of the posterior is missing")
    else:
        assert abs(error_of_mean(inside.astype(float), 0.1, 0.09)) < 4.5 and not messages


@pytest.mark.parametrize(("a", "is_reported"), [(1.0, False), (8.0, True)])
def test_earlier_divergences_are_reported_unless_the_kept_kernel_gets_by(
    write_model, monkeypatch, a, is_reported
):
    having_seen(monkeypatch, divergences=np.array([[a, 1e-3]]))
    _, messages = sample(write_model(CUSP))
    assert [m.startswith("A first run of the chains") for m in messages] == [True] * is_reported


def test_every_stretch_is_audited(write_model, monkeypatch):
    lengths, real = [], run.audit
    monkeypatch.setattr(run, "audit", lambda *a: (lengths.append(a[2].length), real(*a))[1])
    program = write_model("parameters { real a; } model { a ~ std_normal(); }")
    result, _ = sample(program, min_ess=20_000)
    assert lengths[0] == 1000 < lengths[1] and lengths[-1] == result["posterior"].sizes["draw"]


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_the_neck_of_a_centred_hierarchy_gets_its_share(write_model, seed):
    """The groups differ, yet some of the mass lies where they are nearly equal."""
    y = np.array([-2.9, -1.8, -0.9, -0.2, 0.5, 1.1, 1.9, 2.6])
    program = write_model("""data { vector[8] y; }
        parameters { real mu; real<lower=0> tau; vector[8] theta; }
        model { tau ~ normal(0, 5); theta ~ normal(mu, tau); y ~ normal(theta, 1.2); }""")
    tau = np.linspace(0, 30, 300_001)
    variance = 1.2**2 + tau**2
    mass = np.exp(-(tau**2) / 50 - 4 * y.var() / variance) / variance**3.5
    share = mass[tau < 0.15].sum() / mass.sum()
    result, messages = sample(program, {"y": y}, seed=seed)
    inside = (result["posterior"]["tau"].values < 0.15).astype(float)
    assert abs(error_of_mean(inside, share, share * (1 - share))) < 4.5 and not messages
    assert ehmc_stan.efficiency(result).loc["ehmc", "ess_tail_min"] >= 400


@pytest.mark.parametrize("recalibrations", [0, 2])
def test_a_run_in_rounding_noise_is_not_learned_from(write_model, monkeypatch, recalibrations):
    program = write_model("""parameters { real a; }
        model { target += lgamma(exp(a) + 9) - lgamma(exp(a)) - 10 * a - 30 * exp(-a); }""")

    def starts(calibration, chains, seeds, real=kept_run._starts):
        found = real(calibration, chains, seeds)
        if not calibration.findings.recalibrations:
            found[0] = found[0]._replace(position=np.array([39.0]))
        return found

    monkeypatch.setattr(kept_run, "_starts", starts)
    settings = Settings(recalibrations=recalibrations, transitions_per_draw=1)
    result, messages = sample(program, settings=settings)
    if recalibrations:
        assert not messages and result["posterior"]["a"].max() < 20
        assert result["calibration"].attrs["choice_discarded_run_1"].startswith("rounding noise")
    else:
        assert messages[0].startswith("The chains strayed so far in a")
