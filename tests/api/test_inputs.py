"""What users bring, followed through `sample` to the draws."""

import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from backends import both_backends
from programs import CLEAN, ECHO

import ehmc_stan
from ehmc_stan import EhmcError, EhmcWarning

pytestmark = both_backends

# `mode` switches a fault on, so that one compiled program serves many tests.
MOODY = """
data { int mode; }
transformed data { real z = normal_rng(0, 1); }
parameters { real a; }
model {
  if (mode == 1) { print("at ", a); if (a < -3) reject("too low"); }
  if (mode == 2) reject("never finite: ", mode);
  if (mode != 3) a ~ std_normal();
}
generated quantities {
  real z_seen = z;
  real<upper=1> bounded = mode == 4 ? a : 0;
  int k = poisson_rng(3);
}
"""
PRINTS, NOWHERE_FINITE, IMPROPER, BREAKS_BOUND = 1, 2, 3, 4
SHAPES = """
parameters { vector[1] one; vector[0] none; array[2] matrix[3, 4] M; simplex[3] s;
             cholesky_factor_corr[2] L; }
model {
  one ~ std_normal();
  for (k in 1:2) for (i in 1:3) for (j in 1:4) M[k, i, j] ~ normal(100 * k + 10 * i + j, 0.01);
  s ~ dirichlet([1000, 2000, 7000]');
  L ~ lkj_corr_cholesky(2);
}
"""
MIXED = """
parameters { real a; } transformed parameters { real b = 2 * a; } model { a ~ std_normal(); }
generated quantities { tuple(real, int) t = (a, 1); complex z = to_complex(a, 2); }
"""


@pytest.fixture
def sample(backend):
    def run(*inputs, **options):
        defaults = {"seed": 1, "backend": backend, "show_progress": False}
        return ehmc_stan.sample(*inputs, **defaults | options)

    return run


@pytest.fixture
def moody(write_model):
    return write_model(MOODY)


def draws(result, name, group="posterior"):
    return result[group][name].values


def assert_standard_normal(values):
    """The bounds are over 5 Monte Carlo errors at an effective size of 1,000."""
    assert abs(values.mean()) < 0.16
    assert abs(values.std() - 1) < 0.12


def test_without_observations_the_prior_is_sampled(sample, write_model):
    data = CLEAN | {"N": 0, "K": 1, "y": [], "X": np.ones((0, 1)), "w": []}
    assert_standard_normal(draws(sample(write_model(ECHO), data), "beta"))


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("latin-1", "\n")]
)
def test_other_encodings_give_the_same_draws(sample, write_model, tmp_path, encoding, newline):
    code = "// Größe\n" + ECHO
    clean = sample(write_model(code), CLEAN)
    program, data = tmp_path / "saved.stan", tmp_path / "saved.json"
    program.write_text(code, encoding, newline=newline)
    text = json.dumps(CLEAN | {"about": {"name": "Größe"}}, indent=1, ensure_ascii=False)
    data.write_text(text, encoding, newline=newline)
    np.testing.assert_array_equal(draws(sample(program, data), "beta"), draws(clean, "beta"))


def test_odd_paths_in_a_read_only_folder_work_and_are_shown_as_typed(sample, write_model):
    program = write_model(MOODY, "my $(x) [bold] é/it's 100%.stan")
    program.parent.chmod(0o555)
    try:
        assert_standard_normal(draws(sample(str(program), {"mode": 0}), "a"))
        assert list(program.parent.iterdir()) == [program]
        with pytest.raises(EhmcError) as refusal:
            sample(str(program), {})
        assert str(program) in str(refusal.value)
    finally:
        program.parent.chmod(0o755)


def test_an_edited_include_runs_and_no_parameters_are_needed(sample, write_model):
    program = write_model("generated quantities { int k = poisson_rng(\n#include rate.stan\n); }")
    for rate in (3, 300):
        write_model(str(rate), "rate.stan")
        counts = draws(sample(program), "k")
        assert (counts.shape, counts.dtype.kind) == ((4, 1000), "i")
        assert_standard_normal((counts - rate) / np.sqrt(rate))


def test_shapes_and_order_are_exact(sample, write_model):
    result = sample(write_model(SHAPES), inits={"s": [0.1, 0.2, 0.7]})
    shapes = [draws(result, name).shape[2:] for name in ("one", "none", "M", "s", "L")]
    assert shapes == [(1,), (0,), (2, 3, 4), (3,), (2, 2)]
    k, i, j = np.indices((2, 3, 4)) + 1
    assert (draws(result, "M").round() == 100 * k + 10 * i + j).all()
    assert (draws(result, "s").round(1) == [0.1, 0.2, 0.7]).all()
    assert (draws(result, "L")[:, :, 0] == [1, 0]).all()


def test_a_bad_entry_of_inits_is_named(sample, write_model):
    with pytest.raises(EhmcError, match=r"entry 2 of 2.*'s'"):
        sample(write_model(SHAPES), inits=[{"s": [0.1, 0.2, 0.7]}, {"s": [1, 2, 7]}])


def test_random_transformed_data_follows_the_seed_alone(sample, moody):
    result = sample(moody, {"mode": 0}, compare_nuts=True)
    (z,) = np.unique(draws(result, "z_seen"))
    assert np.unique(draws(result, "z_seen", "nuts_posterior")) == pytest.approx([z], rel=1e-5)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert (draws(sample(moody, {"mode": 0}, executor=pool), "z_seen") == z).all()
    assert (draws(sample(moody, {"mode": 0}, seed=2), "z_seen") != z).all()


def test_a_generated_quantity_that_sometimes_fails_costs_no_draw(sample, moody):
    with pytest.warns(EhmcWarning, match="bounded is") as messages:
        result = sample(moody, {"mode": BREAKS_BOUND})
    a = draws(result, "a")
    assert_standard_normal(a)
    np.testing.assert_array_equal(draws(result, "bounded"), np.where(a > 1, np.nan, a))
    assert sum(message.category is EhmcWarning for message in messages) == 1


@pytest.mark.filterwarnings("ignore::ehmc_stan.EhmcWarning")
def test_prints_and_rejections_do_not_flood_or_change_the_draws(sample, moody, capfd):
    quiet, shown = (sample(moody, {"mode": PRINTS}, show_progress=on) for on in (False, True))
    np.testing.assert_array_equal(draws(quiet, "a"), draws(shown, "a"))
    assert draws(quiet, "a").min() >= -3
    sample(moody, {"mode": PRINTS}, compare_nuts=True)
    assert "".join(capfd.readouterr()).count("\n") < 20


def test_a_density_that_is_nowhere_finite_gives_stans_message(sample, moody):
    with pytest.raises(EhmcError, match="never finite: 2"):
        sample(moody, {"mode": NOWHERE_FINITE})


def test_one_parameter_runs_with_the_flow(sample, moody):
    pytest.importorskip("zuko")
    settings = ehmc_stan.Settings(family="flow", training_particles=1000)
    assert_standard_normal(draws(sample(moody, {"mode": 0}, settings=settings), "a"))


def test_a_transposed_matrix_reaches_neither_sampler(sample, write_model):
    with pytest.raises(EhmcError, match=r"'X'.*\(3, 2\).*\(2, 3\)"):
        sample(write_model(ECHO), CLEAN | {"X": np.transpose(CLEAN["X"])}, compare_nuts=True)


def test_tuple_and_complex_quantities_are_kept_or_missed_aloud(sample, write_model, backend):
    program = write_model(MIXED)
    if backend == "embedded":
        with pytest.warns(EhmcWarning, match=r"\(t, z\) are missing.*bridgestan"):
            result = sample(program)
    else:
        result = sample(program)
        np.testing.assert_array_equal(draws(result, "z") @ [1, 1j], draws(result, "a") + 2j)
        np.testing.assert_array_equal(draws(result, "t.1"), draws(result, "a"))
    np.testing.assert_array_equal(draws(result, "b"), 2 * draws(result, "a"))


def test_an_improper_posterior_is_called_so(sample, moody):
    with warnings.catch_warnings():
        warnings.simplefilter("error", EhmcWarning)
        with pytest.raises((EhmcError, EhmcWarning), match=r"(seems|may be) improper"):
            sample(moody, {"mode": IMPROPER})
