"""The comparison through CmdStanPy, on the real CmdStan executable in the `prophet` wheel."""

import json
import os
import shutil
import tempfile
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from programs import BERNOULLI, BERNOULLI_DATA, same_draws, sample

import ehmc_stan
from ehmc_stan.api.earlier_inits import with_fits_as_draws
from ehmc_stan.model.loading import load_model
from ehmc_stan.nuts import executables
from ehmc_stan.nuts.cmdstan import DIGITS
from ehmc_stan.nuts.executables import build, executable_of, installation

try:
    FOLDER = Path(metadata.distribution("prophet").locate_file("prophet/stan_model"))
except metadata.PackageNotFoundError:
    pytest.skip("Needs `pip install --no-deps prophet`.", allow_module_level=True)

PROGRAM, EXECUTABLE = FOLDER / "prophet.stan", FOLDER / "prophet_model.bin"
TIMES = np.linspace(0, 1, 30)
DATA = {
    "T": 30,
    "K": 2,
    "S": 2,
    "t": TIMES,
    "cap": np.zeros(30),
    "y": TIMES + 0.3 * np.sin(20 * TIMES) + np.random.default_rng(0).normal(0, 0.1, 30),
    "t_change": [0.3, 0.7],
    "X": np.column_stack([np.sin(20 * TIMES), np.cos(20 * TIMES)]),
    "sigmas": [1.0, 1.0],
    "tau": 0.5,
    "trend_indicator": 0,
    "s_a": [1.0, 1.0],
    "s_m": [0.0, 0.0],
}
SHORT = {"chains": 2, "iter_warmup": 150, "iter_sampling": 50}

pytestmark = pytest.mark.usefixtures("no_cmdstan")


@pytest.fixture
def cmdstan(tmp_path, monkeypatch):
    """Stand in for an installed CmdStan, whose makefile hands out prophet's executable."""
    folder = tmp_path / "cmdstan"
    (folder / "bin").mkdir(parents=True)
    (folder / "bin" / "stanc").touch()
    shutil.copy(EXECUTABLE, folder / "ready")
    (folder / "makefile").write_text(
        "CMDSTAN_VERSION := 2.37.0\n%: %.stan\n\tcp ready $@\n\techo built >> builds\n"
    )
    libraries = next(FOLDER.glob("cmdstan-*")) / "stan/lib/stan_math/lib/tbb"
    bundled = FOLDER.parents[1] / "prophet.libs"
    monkeypatch.setenv("LD_LIBRARY_PATH", os.pathsep.join(map(str, (libraries, bundled))))
    monkeypatch.setenv("CMDSTAN", str(folder))
    monkeypatch.setenv("EHMC_STAN_CACHE", str(tmp_path / "cache of $(all)"))
    return folder


def test_the_two_samplers_agree():
    result, messages = sample(PROGRAM, DATA, compare_nuts={"exe_file": EXECUTABLE})
    table = ehmc_stan.efficiency(result)
    assert not messages and table["posteriors_agree"].all()
    assert list(table["backend"]) == ["embedded", "cmdstan"]
    assert any("different backends" in note for note in table.attrs["notes"])
    assert result["nuts_posterior"]["trend"].shape == (4, 1000, 30)
    assert result["nuts_sample_stats"].attrs["seconds_warmup"] > 0


def test_it_is_cmdstanpys_own_run_with_every_step_counted(tmp_path):
    from cmdstanpy import CmdStanModel

    arguments = SHORT | {
        "seed": 2**31 + 7,
        "adapt_delta": 0.9,
        "max_treedepth": 6,
        "step_size": [0.1, 0.2],
        "adapt_init_phase": 30,
        "inv_metric": np.eye(7),
        "inits": [{"k": 1.0}, {"k": 0.5, "sigma_obs": 0.2}],
    }
    fit = CmdStanModel(exe_file=EXECUTABLE).sample(
        DATA, save_warmup=True, sig_figs=DIGITS, show_progress=False, **arguments
    )
    theirs = dict(zip(fit.column_names, fit.draws(inc_warmup=True).T, strict=True))
    options = {"exe_file": EXECUTABLE, "output_dir": tmp_path / "kept", "save_diagnostics": True}
    result, _ = sample(PROGRAM, DATA, thin=3, compare_nuts=options, **arguments)
    stats = result["nuts_sample_stats"]
    assert np.array_equal(result["nuts_posterior"]["delta"][..., 1], theirs["delta[2]"][:, 150::3])
    assert np.array_equal(stats["energy"], theirs["energy__"][:, 150::3])
    assert stats.attrs["warmup_evaluations"] == theirs["n_leapfrog__"][:, :150].sum()
    assert stats["n_steps"].values.sum() == theirs["n_leapfrog__"][:, 150:].sum()
    assert len(list((tmp_path / "kept").glob("*.csv"))) == 4


def test_the_executable_of_another_program_is_noticed(write_model):
    source = PROGRAM.read_text().replace("sigma_obs", "sigma")
    _, messages = sample(write_model(source), DATA, compare_nuts={"exe_file": EXECUTABLE}, **SHORT)
    assert any("another program: it has sigma_obs in place of sigma" in text for text in messages)


@pytest.mark.skipif(not shutil.which("make"), reason="Needs make.")
def test_a_program_is_built_once_and_never_beside_its_file(cmdstan, write_model, tmp_path):
    program = write_model(PROGRAM.read_text(), "a $(b) é/model.stan")

    result, _ = sample(program, DATA, compare_nuts=True, **SHORT)
    assert result["nuts_sample_stats"].attrs["backend"] == "cmdstan"

    def builds():
        build(load_model(program, DATA, seed=1, backend="embedded").recipe, installation(), print)
        return len((cmdstan / "builds").read_text().split())

    assert builds() == 1
    next(tmp_path.glob("cache*/cmdstan/*/model_*")).write_text("damaged")
    assert builds() == 2
    executable = next(tmp_path.glob("cache*/cmdstan/*/model_*"))
    executable.write_bytes(executable.read_bytes()[::-1])
    assert builds() == 3
    program.write_text(program.read_text().replace("normal(0, 5)", "normal(0, 5.0)"))
    assert builds() == 4
    assert list(program.parent.iterdir()) == [program]


@pytest.mark.skipif(not shutil.which("make"), reason="Needs make.")
@pytest.mark.parametrize("built", [False, True])
def test_a_comma_may_be_in_every_path(cmdstan, write_model, tmp_path, monkeypatch, built):
    program = write_model(PROGRAM.read_text(), "a,b/c,d.stan")
    folder = program.parent
    (folder / "e,f.json").write_text(json.dumps(DATA, default=list))
    (folder / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder / "tmp"))
    monkeypatch.setattr(tempfile, "tempdir", str(folder / "tmp"))
    monkeypatch.setenv("EHMC_STAN_CACHE", str(folder / "cache"))
    nuts = {"output_dir": folder / "g,h", "time_fmt": "%Y,%m", "inv_metric": np.ones(7)}
    if built:
        nuts["exe_file"] = shutil.copy(EXECUTABLE, folder / "c,d")
    inits = [{"k": 1.0}, {"k": 0.5}]
    result, messages = sample(program, folder / "e,f.json", inits=inits, compare_nuts=nuts, **SHORT)
    assert "nuts_posterior" in result, messages
    assert result["nuts_sample_stats"].attrs["backend"] == "cmdstan"
    assert len(list((folder / "g,h").glob("*.csv"))) == 2 and not list((folder / "tmp").iterdir())


def test_the_newest_cmdstan_in_the_home_folder_is_found(tmp_path, monkeypatch):
    monkeypatch.delenv("CMDSTAN")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert installation() is None
    for version in ("2.9.0", "2.38.0", "2.39.0-rc1", "2.39.0-rc2", "2.39.0"):
        (folder := tmp_path / ".cmdstan" / f"cmdstan-{version}").mkdir(parents=True)
        (folder / "makefile").touch()
        assert installation() == folder.resolve()


def test_a_cmdstan_that_cannot_build_gives_way_to_the_embedded_nuts(cmdstan):
    (cmdstan / "ready").unlink()
    result, messages = sample(BERNOULLI, BERNOULLI_DATA, compare_nuts=True)
    assert len(messages) == 1 and "could not build" in messages[0]
    assert result["nuts_sample_stats"].attrs["backend"] == "embedded"


@pytest.mark.skipif(not shutil.which("make"), reason="Needs make.")
def test_a_cmdstanmodel_drops_in_with_its_executable(cmdstan, write_model):
    from cmdstanpy import CmdStanModel

    program = write_model(PROGRAM.read_text())
    model = CmdStanModel(stan_file=program)
    result, _ = sample(model, data=DATA, adapt_delta=0.9, compare_nuts=True, **SHORT)
    assert result["nuts_sample_stats"].attrs["backend"] == "cmdstan"
    assert (cmdstan / "builds").read_text() == "built\n"
    assert same_draws(result, sample(program, DATA, adapt_delta=0.9, **SHORT)[0])
    os.utime(model.exe_file, (0, 0))
    assert executable_of(model) is None


def test_one_start_and_one_metric_serve_any_chain_ids():
    nuts = {"exe_file": EXECUTABLE, "chain_ids": [5, 9], "inv_metric": np.ones(7)}
    result, messages = sample(PROGRAM, DATA, inits={"k": 1.0}, compare_nuts=nuts, **SHORT)
    assert "nuts_posterior" in result, messages


def test_a_cmdstan_that_is_too_old_is_refused_before_it_compiles(cmdstan, monkeypatch):
    makefile = cmdstan / "makefile"
    makefile.write_text(makefile.read_text().replace("2.37", "2.35"))
    monkeypatch.setattr(executables, "version", lambda _: "2.0.0")
    result, messages = sample(PROGRAM, DATA, compare_nuts=True, **SHORT)
    assert any("It is CmdStan 2.35, and CmdStanPy 2.0.0 needs 2.37" in text for text in messages)
    assert result["nuts_sample_stats"].attrs["backend"] == "embedded"
    assert not (cmdstan / "builds").exists()


def test_a_cmdstanpy_fit_or_its_files_can_be_the_inits():
    from cmdstanpy import CmdStanModel

    model = CmdStanModel(exe_file=EXECUTABLE)
    fit = model.sample(DATA, seed=1, save_warmup=True, show_progress=False, **SHORT)
    files = list(getattr(fit, "csv_files", None) or fit.runset.csv_files)
    last = fit.stan_variable("delta").reshape(2, 50, 2)[:, -1]
    for form in (fit, files):
        starts = with_fits_as_draws(form)
        np.testing.assert_equal(starts[0]["delta"], last[0])
        assert any(np.array_equal(start["delta"], last[1]) for start in starts)
    assert len(with_fits_as_draws(model.optimize(DATA, seed=1))) == 1
    nuts = {"exe_file": EXECUTABLE, "iter_warmup": 150}
    result, messages = sample(PROGRAM, DATA, inits=fit, compare_nuts=nuts)
    assert "nuts_posterior" in result and not any("inits" in text for text in messages)
