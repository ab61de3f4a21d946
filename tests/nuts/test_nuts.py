"""The comparison with Stan's NUTS in the embedded runtime."""

import os
import stat

import numpy as np
import pytest
import stanli
from programs import BERNOULLI, BERNOULLI_DATA, SHIFTED_DATA, same_draws, sample

import ehmc_stan
from ehmc_stan import EhmcError
from ehmc_stan.nuts.output import wall_seconds
from ehmc_stan.results.compat import groups_of

pytestmark = pytest.mark.usefixtures("no_cmdstan")

LEAPFROGS = stanli.SAMPLER_COLUMNS.index("n_leapfrog__")
SCALES = "parameters { vector[2] x; } model { x ~ normal(0, [1, 10]); }"


def test_both_runs_share_one_result_and_agree(shifted):
    labels = {"coords": {"axis": ["a", "b", "c"]}, "dims": {"x": ["axis"]}}
    result, messages = sample(shifted, SHIFTED_DATA, compare_nuts=True, **labels)
    groups = groups_of(result)
    assert not messages and ehmc_stan.efficiency(result)["posteriors_agree"].all()
    assert groups["posterior"].coords.equals(groups["nuts_posterior"].coords)
    assert list(groups["posterior"]) == list(groups["nuts_posterior"])
    attrs = groups["nuts_sample_stats"].attrs
    assert (attrs["backend"], attrs["seed"]) == ("embedded", 1)
    assert attrs["seconds_warmup"] > 0 and attrs["seconds_sampling"] > 0
    assert same_draws(result, sample(shifted, SHIFTED_DATA, **labels)[0])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            {"adapt_delta": 0.9, "max_treedepth": 3, "metric": "dense", "inits": 0.5},
            {"delta": 0.9, "max_depth": 3, "metric": "dense_e", "init_radius": 0.5},
        ),
        (
            {
                "inits": {"x": [1, 2]},
                "step_size": 0.3,
                "compare_nuts": {"adapt_engaged": False, "inv_metric": {"inv_metric": [1, 90]}},
            },
            {"inits": [1, 2], "step_size": 0.3, "adapt_engaged": False, "inv_metric": [1, 90]},
        ),
    ],
)
def test_it_is_stans_own_run_with_every_step_counted(write_model, ours, theirs):
    sizes = {"chains": 2, "seed": 7, "iter_warmup": 200, "iter_sampling": 100, "thin": 3}
    result, _ = sample(write_model(SCALES), **{"compare_nuts": True} | sizes | ours)
    fit = stanli.Model(stan_code=SCALES).sample(
        chains=2, seed=7, warmup=200, samples=100, save_warmup=True, refresh=0, **theirs
    )
    stats, steps = result["nuts_sample_stats"], fit.sampler_stats[:, :, LEAPFROGS]
    assert np.array_equal(result["nuts_posterior"]["x"], fit.draws()[:, 200::3])
    assert np.array_equal(stats["lp"], fit.sampler_stats[:, 200::3, 0])
    assert stats.attrs["warmup_evaluations"] == steps[:, :200].sum()
    assert stats["n_steps"].values.sum() == steps[:, 200:].sum()


def test_nuts_sees_what_ehmc_sees(write_model, capfd):
    write_model("real twice(real x) { return 2 * x; }", "a $(b) [bold] é/twice.stan")
    program = write_model(
        """
        functions {
          #include twice.stan
        }
        data { int N; array[1] int y; matrix[0, 1] none; real top; }
        transformed data { real center = normal_rng(0, 5); }
        parameters {
          real x; simplex[3] s; vector[0] empty; array[2] matrix[3, 4] a; cholesky_factor_corr[3] L;
        }
        transformed parameters { real doubled = twice(x); }
        model {
          print("flood");
          if (x > center + 6) reject("flood");
          x ~ normal(center, 1);
          L ~ lkj_corr_cholesky(2);
          for (i in 1:2) to_vector(a[i]) ~ std_normal();
        }
        generated quantities {
          real seen = center;
          real limit = top;
          int k = poisson_rng(3);
          matrix[2, 3] order = [[11, 12, 13], [21, 22, 23]];
        }
        """,
        "a $(b) [bold] é/model.stan",
    )
    program.write_bytes(program.read_text().replace("\n", "\r\n").encode("utf-16"))
    data = {"N": 10.0, "y": np.array([1]), "none": np.ones((0, 1)), "top": "inf", "note": "text"}
    result, messages = sample(program, data, compare_nuts=True, inits={"x": -20}, seed=2**31 + 5)
    ours, theirs = result["posterior"], result["nuts_posterior"]
    assert not messages and "flood" not in "".join(capfd.readouterr())
    for name, values in ours.data_vars.items():
        assert (values.shape, values.dtype) == (theirs[name].shape, theirs[name].dtype)
    assert all(np.array_equal(ours[name], theirs[name]) for name in ("seen", "limit", "order"))
    assert np.array_equal(theirs["doubled"], 2 * theirs["x"])
    assert sorted(path.name for path in program.parent.iterdir()) == ["model.stan", "twice.stan"]
    with pytest.raises(EhmcError, match="transformed data are random"):
        sample(program, data, compare_nuts={"seed": 2})


def test_a_failing_generated_quantity_keeps_the_parameters(write_model):
    program = write_model("""
        parameters { real x; }
        model { x ~ std_normal(); }
        generated quantities { real<upper=1> bounded = x; }
    """)
    result, messages = sample(program, compare_nuts=True)
    x, bounded = (result["nuts_posterior"][name].values for name in ("x", "bounded"))
    assert np.isfinite(x).all() and (x > 1).any()
    assert np.array_equal(np.isnan(bounded), x > 1)
    assert len(messages) == 1 and "generated quantities failed" in messages[0]


def test_a_program_without_parameters_runs(write_model):
    program = write_model("generated quantities { int k = poisson_rng(3); }")
    result, messages = sample(program, compare_nuts=True, fixed_param=True)
    counts = result["nuts_posterior"]["k"].values
    assert not messages and counts.shape == (4, 1000)
    assert abs(counts.mean() - 3) < 4 * np.sqrt(3 / counts.size)


def test_an_embedded_stanmodel_brings_its_program():
    model = stanli.bridgestan_model(stan_file=BERNOULLI, data=BERNOULLI_DATA)
    result, messages = sample(model, compare_nuts={"chains": 2, "adapt_init_phase": 10})
    assert result["nuts_posterior"]["theta"].shape == (2, 1000)
    assert len(messages) == 1 and "no effect: `adapt_init_phase`" in messages[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"inits": {"x": 9}}, "nitial"),
        ({"timeout": 0.01, "iter_warmup": 10**6}, "timed out"),
    ],
)
def test_a_failure_of_nuts_leaves_the_ehmc_result(write_model, options, cause):
    program = write_model(
        'parameters { real x; } model { x ~ std_normal(); if (x > 8) reject("!"); }'
    )
    result, messages = sample(program, compare_nuts=options)
    assert len(messages) == 1 and "The NUTS run failed" in messages[0] and cause in messages[0]
    assert "nuts_posterior" not in groups_of(result) and same_draws(result, sample(program)[0])


@pytest.mark.skipif(os.name != "posix", reason="The broken executable is a shell script.")
def test_a_broken_executable_leaves_the_ehmc_result(tmp_path):
    broken = tmp_path / "broken"
    broken.write_text("#!/bin/sh\nexit 1\n")
    broken.chmod(stat.S_IRWXU)
    result, messages = sample(BERNOULLI, BERNOULLI_DATA, compare_nuts={"exe_file": broken})
    assert len(messages) == 1 and "The NUTS run failed" in messages[0]
    assert list(ehmc_stan.efficiency(result).index) == ["ehmc"]


def test_wall_time_follows_the_threads():
    seconds = np.array([3.0, 1.0, 1.0, 2.0])
    assert [wall_seconds(seconds, threads) for threads in (1, 2, 4)] == [7, 4, 3]
