"""Programs written against releases 0.1.0 and 0.2.0 keep working, and their files keep opening.

Every expectation is a literal taken from a release, and is a lower bound: later releases may
add to it. Remove nothing here.
"""

import inspect
import os
import pickle
import re
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib import pyplot
from programs import BERNOULLI, BERNOULLI_DATA, MODELS, sample

import ehmc_stan
from ehmc_stan import Calibration, EhmcError, FlowSettings, Particles, Settings
from ehmc_stan.cli import main
from ehmc_stan.model import compiled
from ehmc_stan.model.loading import load_model
from ehmc_stan.nuts import executables

ROOT = Path(__file__).parents[2]
VERSION_1, PICKLES = (ROOT / "tests/fixtures" / name for name in ("version_1", "release_0_1_0"))
SCHOOLS = VERSION_1 / "eight_schools.stan", VERSION_1 / "eight_schools.json"
REGRESSION = MODELS / "regression.stan", MODELS / "regression.json"
# The posterior of the Bernoulli example is Beta(4, 10).
MEAN_THETA = 4 / 14

pytestmark = pytest.mark.usefixtures("no_cmdstan")


def missing(words, present):
    """Give those of the space-separated `words` that are not among `present`."""
    return sorted(set(words.split()) - set(present))


# Names and signatures

HOMES = {
    "api": "calibrate sample",
    "api.evidence": "Evidence log_evidence",
    "api.export": "write_stan_csv",
    "api.generation": "generate_quantities",
    "calibration.calibration": "Calibration",
    "errors": "EhmcError EhmcWarning SamplingInterrupted",
    "particles": "Particles Proposal",
    "results.efficiency": "efficiency",
    "results.plots": "plot_calibration plot_comparison",
    "results.views": "nuts_view",
    "settings": "FlowSettings Settings",
    "_version": "__version__",
}


@pytest.mark.parametrize("home", HOMES)
def test_a_name_imports_from_the_package_and_from_the_module_that_defined_it(home):
    assert not missing(HOMES[home], ehmc_stan.__all__) + missing(HOMES[home], dir(ehmc_stan))
    for name in HOMES[home].split():
        assert getattr(import_module(f"ehmc_stan.{home}"), name) is getattr(ehmc_stan, name)


def test_an_old_module_is_an_attribute_of_the_package_in_a_new_process():
    code = "import ehmc_stan; assert ehmc_stan.errors.EhmcError is ehmc_stan.EhmcError"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_exceptions_keep_their_bases():
    assert issubclass(EhmcError, Exception)
    assert issubclass(ehmc_stan.EhmcWarning, UserWarning)
    assert issubclass(ehmc_stan.SamplingInterrupted, KeyboardInterrupt)
    assert ehmc_stan.SamplingInterrupted().idata is None


# Each lambda has a released signature. The default `...` stands for any default.
# fmt: off
SIGNATURES = {
    ehmc_stan.sample: lambda model, data=None, *, chains=4, iter_sampling=1000, thin=1, seed=None,
        inits=None, adapt_delta=None, parallel_chains=None, show_progress=True, metric=None,
        preset="auto", settings=None, calibration=None, compare_nuts=False, coords=None, dims=None,
        log_likelihood="log_lik", posterior_predictive=None, observed_data=None, backend="auto",
        executor=None, show_console=False, min_ess=None, checkpoint=None: ...,
    ehmc_stan.calibrate: lambda model, data=None, *, seed=None, inits=None, adapt_delta=None,
        parallel_chains=None, show_progress=True, metric=None, preset="auto", settings=None,
        backend="auto", executor=None, show_console=False: ...,
    ehmc_stan.generate_quantities: lambda model, data=None, previous_fit=None, *, seed=None,
        parallel_chains=None, show_progress=True, coords=None, dims=None, log_likelihood="log_lik",
        posterior_predictive=None, observed_data=None, backend="auto", executor=None,
        show_console=False: ...,
    ehmc_stan.log_evidence: lambda model, data=None, idata=None, *, seed=None, evaluations=None,
        parallel_chains=None, show_progress=True, backend="auto", executor=None,
        show_console=False: ...,
    ehmc_stan.Evidence.__init__: lambda self, value, standard_error, evaluations, seed,
        warnings: ...,
    ehmc_stan.write_stan_csv: lambda idata, folder, *, show_progress=True: ...,
    ehmc_stan.efficiency: lambda idata: ...,
    ehmc_stan.nuts_view: lambda idata: ...,
    ehmc_stan.plot_calibration: lambda source: ...,
    ehmc_stan.plot_comparison: lambda idata, var_names=None: ...,
    ehmc_stan.Proposal.sample: lambda self, count, rng: ...,
    ehmc_stan.Proposal.log_density: lambda self, positions: ...,
    ehmc_stan.SamplingInterrupted.__init__: lambda self, message="Interrupted.", build=None: ...,
    Calibration.__init__: lambda self, *, transport, kernel, particles, history, preset, choices,
        doubts, evaluations, seconds, seed, fingerprint, proposal=None: ...,
    Calibration.save: lambda self, path: ...,
    Calibration.load: lambda source: ...,
    Particles.__init__: lambda self, positions, weights=None: ...,
    FlowSettings.__init__: lambda self, *, transforms=5, hidden_features=(32, 32), batch_size=2048,
        learning_rate=0.001, patience=20, validation_fraction=0.2, max_epochs=500: ...,
    Settings.__init__: lambda self, *, family=None, first_proposal=None, weighted_particles=None,
        training_particles=None, tempering_fraction=None, stopping_fraction=None, particles=None,
        resample=None, resample_final=None, moves=None, max_rounds=None, flow=None, starts=None,
        tuning=None, epochs=None, stopping_rule=None, max_steps=None, nonlinear=None,
        calibration_budget=None, recalibrations=None, integrator=None, retries=None,
        transitions_per_draw=None, refresh_probability=None, prhmc_variant=None,
        fast_math=None: ...,
    load_model: lambda model, data, *, seed, backend="auto", notify=...: ...,
}
# fmt: on


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_arguments_keep_their_kind_order_and_default(function):
    then, now = (inspect.signature(f).parameters for f in (SIGNATURES[function], function))
    assert [name for name in now if name in then] == list(then)
    for place, (name, old) in enumerate(then.items()):
        assert now[name].kind == old.kind, name
        assert old.kind == old.KEYWORD_ONLY or list(now)[place] == name
        if old.default is ...:
            assert now[name].default is not old.empty, name
        else:
            assert now[name].default == old.default, name
    for added in (now[name] for name in now.keys() - then.keys()):
        assert added.default is not added.empty or added.kind == added.VAR_KEYWORD, added.name


def test_load_model_gives_a_model():
    assert load_model(*REGRESSION, seed=1, backend="embedded").dimension == 6


# Values of arguments and settings


class Standard:
    def sample(self, count, rng):
        return rng.standard_normal((count, 1))

    def log_density(self, positions):
        return -0.5 * (positions**2).sum(axis=1)


SETTINGS = {
    "family": ["score", "gaussian", "flow"],
    "first_proposal": [Standard()],
    "weighted_particles": [Particles(np.arange(8)[:, None])],
    "training_particles": [8, 50_000],
    "tempering_fraction": [0.8],
    "stopping_fraction": [0, 0.05],
    "particles": [8, 2000],
    "resample": [False, True],
    "resample_final": [False, True],
    "moves": [0, 3],
    "max_rounds": [1, 50],
    "flow": [FlowSettings(), FlowSettings(hidden_features=[8], max_epochs=0)],
    "starts": [1, 100],
    "tuning": ["pooled", "per_particle"],
    "epochs": [1, 3],
    "stopping_rule": ["u_turn", "standard_u_turn", lambda start, position, velocity, time: True],
    "max_steps": [1, 4096],
    "nonlinear": [False, True],
    "calibration_budget": [1, 2**63 - 1],
    "recalibrations": [0, 2],
    "integrator": ["auto", "leapfrog", "split"],
    "retries": [0, 8],
    "transitions_per_draw": [1, 64],
    "refresh_probability": [0.25, 1],
    "prhmc_variant": [1, 2],
    "fast_math": [False, True],
}
OF_EHMC = {
    "preset": ["auto", "paper"],
    "backend": ["auto", "bridgestan", "embedded"],
    "metric": ["low_rank"],
}
OF_BOTH = {
    "chains": [2],
    "iter_sampling": [10],
    "thin": [2],
    "seed": [0, 2**32 - 1, [1, 2, 3, 4]],
    "inits": [0.5, {"theta": 0.5}, [{"theta": 0.5}] * 4],
    "adapt_delta": [0.9],
    "parallel_chains": [1],
    "show_progress": [False],
    "metric": ["unit_e", "diag_e", "dense_e"],
}
OF_NUTS = {
    "iter_warmup": [100],
    "max_treedepth": [12],
    "step_size": [0.1, [0.1] * 4],
    "inv_metric": [np.ones(1)],
    "adapt_engaged": [False],
    "adapt_init_phase": [10],
    "adapt_metric_window": [10],
    "adapt_step_size": [10],
    "chain_ids": [3, [1, 2, 3, 4]],
    "threads_per_chain": [1],
    "timeout": [60],
    "fixed_param": [False],
    "save_warmup": [True],
    "output_dir": ["output"],
    "sig_figs": [18],
    "save_diagnostics": [True],
    "save_latent_dynamics": [True],
    "save_profile": [True],
    "show_console": [True],
    "refresh": [10],
    "time_fmt": ["%Y"],
    "force_one_process_per_chain": [True],
}


def each(table):
    return [{name: value} for name, values in table.items() for value in values]


def test_settings_take_their_values():
    for given in each(SETTINGS):
        settings = Settings(**given)
        assert {name: getattr(settings, name) for name in given} == given


@pytest.mark.filterwarnings("ignore::ehmc_stan.EhmcWarning")
def test_sample_takes_its_own_and_cmdstanpys_arguments(tmp_path, monkeypatch):
    """Arguments are checked before the program is read, so to miss the program is to pass them."""
    monkeypatch.chdir(tmp_path)
    Path("executable").touch()
    shared = each(OF_BOTH) + each(OF_NUTS)
    mappings = [{"compare_nuts": given} for given in [*shared, {"exe_file": "executable"}]]
    for given in each(OF_EHMC) + shared + mappings:
        with pytest.raises(EhmcError, match=r"absent\.stan"):
            ehmc_stan.sample("absent.stan", **{"compare_nuts": True} | given)
    with pytest.raises(EhmcError, match="no_such_argument"):
        ehmc_stan.sample("absent.stan", no_such_argument=1)


# Results and calibrations

STATISTICS = "lp acceptance_rate step_size n_steps diverging energy"
STAMP = "inference_library inference_library_version format_version"
# Each group's variables, and its attributes.
GROUPS = {
    "posterior": ("alpha beta sigma", f"{STAMP} parameters"),
    "log_likelihood": ("log_lik", STAMP),
    "posterior_predictive": ("y_rep", STAMP),
    "observed_data": ("y", STAMP),
    "sample_stats": (
        f"{STATISTICS} energy_error retries",
        f"""{STAMP} calibration_evaluations seconds_load seconds_calibration seconds_sampling
        seconds_search seconds_moves seconds_tuning seed thin preset backend threads
        ehmc_stan_version numpy_version numba_version stanli_version""",
    ),
    "calibration": (
        """step_size length integrator weight shift scale center spread particle_position
        particle_weight round_kind beta ess round_size round_evaluations""",
        """format format_version inference_library_version preset seed evaluations doubts retries
        transitions_per_draw refresh_probability prhmc_variant model_program model_data
        model_parameters model_description checksum seconds_search seconds_moves seconds_tuning""",
    ),
    "nuts_posterior": ("alpha beta sigma", f"{STAMP} parameters"),
    "nuts_log_likelihood": ("log_lik", STAMP),
    "nuts_posterior_predictive": ("y_rep", STAMP),
    "nuts_sample_stats": (
        f"{STATISTICS} tree_depth",
        f"""{STAMP} warmup_evaluations seconds_warmup seconds_sampling backend seed thin
        iter_warmup threads""",
    ),
}
CHOICES = """integrator path_time fisher_divergence trial_acceptance expected_ess_per_transition
    heavy_tails family metric rank nodes shapes modes"""
COLUMNS = """ess_per_evaluation ess_per_second ess_bulk_min ess_tail_min ess_variance_min rhat_max
    divergences evaluations_warmup evaluations_sampling seconds backend
    ess_mean_per_sampling_gradient ess_square_per_sampling_gradient esjd_per_sampling_gradient"""


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    labels = {"posterior_predictive": "y_rep", "observed_data": ["y"]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CMDSTAN", str(tmp_path_factory.mktemp("empty") / "no-cmdstan"))
        return sample(*REGRESSION, iter_sampling=200, compare_nuts=True, **labels)[0]


@pytest.mark.parametrize("group", GROUPS)
def test_a_group_keeps_its_variables_and_attributes(compared, group):
    variables, attributes = GROUPS[group]
    assert not missing(variables, compared[group].data_vars)
    assert not missing(attributes, compared[group].attrs)


def test_dimensions_keep_their_names(compared):
    assert compared["posterior"]["beta"].dims == ("chain", "draw", "beta_dim_0")
    assert not missing("row coordinate particle round", compared["calibration"].dims)


def test_the_table_keeps_its_rows_and_columns(compared):
    table = ehmc_stan.efficiency(compared)
    assert isinstance(table, pd.DataFrame) and table.attrs["notes"]
    assert list(table.index[:2]) == ["ehmc", "nuts"] and table.index.name == "sampler"
    assert not missing(f"{COLUMNS} posteriors_agree", table.columns)


def test_a_calibration_keeps_its_choices_and_the_fields_of_its_parts(compared):
    calibration = Calibration.load(compared)
    assert not missing(CHOICES, calibration.choices)
    assert {f"choice_{name}" for name in CHOICES.split()} <= compared["calibration"].attrs.keys()
    assert not missing("positions weights __len__", dir(calibration.particles))
    tuples = {
        "shift scale directions stretch shapes nodes terms center spread": calibration.transport,
        """step_sizes lengths integrators weights mode_centers mode_scales retries
        transitions_per_draw refresh_probability prhmc_variant""": calibration.kernel,
        "kind beta ess size evaluations": calibration.history[0],
        "program data parameters description": calibration.fingerprint,
    }
    for fields, part in tuples.items():
        assert list(part._fields[: len(fields.split())]) == fields.split()
    transport = calibration.transport
    assert not missing("index location scale left right", transport.shapes.dtype.names)
    assert not missing("index first middle last scale floor", transport.nodes.dtype.names)
    assert not missing("parent other gate weight", transport.terms.dtype.names)


def test_what_was_asked_for_and_what_was_reused_are_recorded():
    first, _ = sample(BERNOULLI, BERNOULLI_DATA, iter_sampling=20, settings=Settings(starts=2))
    calibration = Calibration.load(first)
    assert calibration.choices["requested_starts"] == "2"
    again, _ = sample(BERNOULLI, BERNOULLI_DATA, iter_sampling=20, calibration=calibration)
    reused = "reused_calibration_evaluations reused_calibration_seconds"
    assert not missing(reused, again["sample_stats"].attrs)


# Commands, flags, exit codes and the environment

OF_A_MODEL = """-h --help -d --data --seed --parallel-chains --backend --progress --no-progress
    --show-console"""
OF_BOTH_COMMANDS = f"""{OF_A_MODEL} -o --output --inits --preset --metric --adapt-delta
    --plot-calibration"""
FLAGS = {
    "": "-h --help --version",
    "calibrate": OF_BOTH_COMMANDS,
    "sample": f"""{OF_BOTH_COMMANDS} --chains --iter-sampling --thin --calibration --compare-nuts
        --exe-file --iter-warmup --max-treedepth --plot-comparison --summary-rows --min-ess
        --checkpoint""",
    "generate-quantities": f"{OF_A_MODEL} -o --output --summary-rows",
    "log-evidence": f"{OF_A_MODEL} --evaluations",
    "write-stan-csv": "-h --help --progress --no-progress",
}
# Each script's flags, and the values that they choose from.
SCRIPTS = {
    "benchmark": """-h --help --posteriordb --output --seeds --only --limit --seed --runs
        suite sweep hard growth overhead cluster large trust sbc memory runtime evidence long""",
    "reproduce-paper": """--help --scale --output --german --target --seed --acceptance
        --stopping-fraction --particles --training-particles --chains --draws --warmup --threads
        --report --no-report --run --no-run quick full banana mvnorm blp funnel""",
}


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_keeps_its_flags(name):
    top = main.make_context("ehmc-stan", ["sample"])
    options = (main.commands[name] if name else main).get_params(top)
    assert not missing(FLAGS[name], [f for o in options for f in (*o.opts, *o.secondary_opts)])


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_keeps_its_flags(name):
    shown = subprocess.check_output([sys.executable, ROOT / "scripts" / name, "--help"], text=True)
    assert not missing(SCRIPTS[name], re.findall(r"[\w-]+", shown))


def test_the_entry_points_and_extras_are_there():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert project["name"] == "ehmc-stan"
    assert project["scripts"]["ehmc-stan"] == "ehmc_stan.cli:main"
    assert not missing("dask benchmark test lint", project["optional-dependencies"])
    shown = subprocess.check_output([sys.executable, "-m", "ehmc_stan", "--version"], text=True)
    assert ehmc_stan.__version__ in shown
    for script in ("scripts/demo", "scripts/test", ".ci/run"):
        assert os.access(ROOT / script, os.X_OK), script


def test_the_exit_codes_keep_their_meaning(monkeypatch):
    job = ("sample", BERNOULLI, "-d", BERNOULLI_DATA, "--backend", "embedded")
    warned = run(*job, "--iter-sampling", 20)
    assert warned.exit_code == 0 and "Warning" in warned.stderr
    assert run(*job, "--chains", 0).exit_code == 1
    assert run(*job, "--no-such-flag").exit_code == 2

    def interrupted(*_, **__):
        raise ehmc_stan.SamplingInterrupted

    monkeypatch.setattr(ehmc_stan, "sample", interrupted)
    assert run(*job).exit_code == 130


def test_the_cache_goes_where_its_variable_says(tmp_path):
    variables = os.environ | {"EHMC_STAN_CACHE": str(tmp_path)}
    code = "from ehmc_stan import sample"
    subprocess.run([sys.executable, "-c", code], env=variables, check=True)
    assert list(tmp_path.iterdir())


def test_stan_is_looked_for_where_its_variables_say(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    for name in ("Makefile", "makefile", "bin/stanc"):
        (tmp_path / name).touch()
    monkeypatch.setenv("BRIDGESTAN", str(tmp_path))
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert compiled.installation() == executables.installation() == tmp_path.resolve()
    monkeypatch.setenv("CXXFLAGS", "-O1")
    assert "CXXFLAGS=-O1" in compiled.build_environment()


def test_the_scripts_take_the_python_that_its_variable_names():
    command = ["bash", "-c", "source scripts/environment.sh && find_python 11"]
    variables = os.environ | {"PYTHON": sys.executable}
    found = subprocess.check_output(command, cwd=ROOT, env=variables, text=True)
    assert found.strip() == sys.executable


# Pickles


def unpickled(name):
    return pickle.loads((PICKLES / f"{name}.pickle").read_bytes())


def assert_has_mean(draws, exact):
    assert abs(draws.mean() - exact) < 4.5 * draws.std() / np.sqrt(az.ess(draws, method="mean"))


@pytest.mark.parametrize(
    ("name", "problem", "variable", "exact"),
    [
        # The mean of tau is by quadrature, with mu and theta integrated out.
        ("calibration_gaussian", SCHOOLS, "tau", 3.598),
        ("calibration_mixture", (PICKLES / "two_modes.stan",), "x", 0),
    ],
)
def test_a_pickled_calibration_samples_and_saves(name, problem, variable, exact, tmp_path):
    calibration = unpickled(name)
    assert type(calibration) is Calibration
    points = calibration.proposal.sample(5, np.random.default_rng(1))
    assert np.isfinite(calibration.proposal.log_density(points)).sum() == 5
    result, messages = sample(*problem, calibration=calibration)
    assert not any("calibration was made" in message for message in messages)
    assert any("multimodal" in message for message in messages) == (name == "calibration_mixture")
    assert_has_mean(result["posterior"][variable].values, exact)
    calibration.save(tmp_path / "saved.nc")
    assert Calibration.load(tmp_path / "saved.nc").choices == calibration.choices


def test_pickled_settings_sample():
    flow = FlowSettings(transforms=2, hidden_features=(8,))
    assert unpickled("flow_settings") == Settings(flow=flow)
    settings = unpickled("settings")
    assert settings == Settings(particles=32, starts=2, retries=2)
    result, _ = sample(BERNOULLI, BERNOULLI_DATA, settings=settings)
    assert Calibration.load(result).choices["requested_particles"] == "32"
    assert_has_mean(result["posterior"]["theta"].values, MEAN_THETA)


def test_pickled_particles_sample():
    particles = unpickled("particles")
    assert type(particles) is Particles and particles.positions.shape == (64, 1)
    result, _ = sample(BERNOULLI, BERNOULLI_DATA, settings=Settings(weighted_particles=particles))
    assert_has_mean(result["posterior"]["theta"].values, MEAN_THETA)


@pytest.mark.skipif(pd.__version__.startswith("2."), reason="pandas 3 wrote the pickle")
def test_a_pickled_table_prints_with_its_notes():
    table = pd.read_pickle(PICKLES / "efficiency.pickle")
    assert not missing(COLUMNS, table.columns)
    assert "eHMC wins per evaluation" in repr(table)


# Files of format version 1


@pytest.mark.parametrize("name", ["calibration.nc", "result.nc"])
def test_a_stored_calibration_opens_whole(name, tmp_path):
    """All that the file holds must come out again when it is loaded and saved."""
    Calibration.load(VERSION_1 / name).save(tmp_path / "again.nc")
    group = "calibration" if name == "result.nc" else None
    then = xr.load_dataset(VERSION_1 / name, group=group, engine="h5netcdf")
    now = xr.load_dataset(tmp_path / "again.nc", engine="h5netcdf")
    assert not missing(GROUPS["calibration"][0], then.data_vars)
    for variable, values in then.data_vars.items():
        xr.testing.assert_equal(now[variable], values)
    of_the_writer = {"format_version", "inference_library_version", "checksum"}
    for attribute in then.attrs.keys() - of_the_writer:
        assert now.attrs[attribute] == then.attrs[attribute], attribute
    pyplot.close(ehmc_stan.plot_calibration(VERSION_1 / name))


def test_a_stored_result_opens_whole():
    path = VERSION_1 / "result.nc"
    result = az.from_netcdf(str(path))
    variables = {"posterior": "mu tau theta", "sample_stats": GROUPS["sample_stats"][0]}
    for group, names in variables.items():
        assert all(np.isfinite(result[group][name].values).all() for name in names.split())
    assert len(az.summary(result, var_names=["mu", "tau", "theta"])) == 10
    for source in (path, result):
        table = ehmc_stan.efficiency(source)
        assert not missing(COLUMNS, table.columns) and table.notna().all(axis=None)
        pyplot.close(ehmc_stan.plot_comparison(source))
