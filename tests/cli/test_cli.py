"""The command line."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from programs import BERNOULLI, BERNOULLI_DATA, same_draws, sample
from scipy import special

import ehmc_stan
from bench import conjugate
from ehmc_stan import cli
from ehmc_stan.results.files import read_netcdf

JOB = (BERNOULLI, "--data", BERNOULLI_DATA, "--seed", 1, "--backend", "embedded")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch, no_cmdstan):
    monkeypatch.chdir(tmp_path)


def run(*words):
    return CliRunner().invoke(cli.main, list(map(str, words)), catch_exceptions=False)


def test_sample_prints_and_saves_the_comparison():
    plots = ("--plot-comparison", "both.png", "--plot-calibration", "tuned.svg")
    done = run("sample", *JOB, "--compare-nuts", "--output", "fit.nc", *plots)
    assert done.exit_code == 0 and "\x1b" not in done.output and "Warning" not in done.output
    assert all(text in done.stdout for text in ("Seed: 1.", "theta", "r_hat", "wins per second"))
    saved = read_netcdf("fit.nc")
    assert same_draws(saved, sample(BERNOULLI, BERNOULLI_DATA)[0])
    assert list(ehmc_stan.efficiency(saved).index) == ["ehmc", "nuts"]
    assert Path("both.png").read_bytes().startswith(b"\x89PNG")
    assert b"<svg" in Path("tuned.svg").read_bytes()


def test_calibrate_then_sample():
    done = run("calibrate", *JOB, "-o", "tuned.nc")
    assert done.exit_code == 0 and "evaluations" in done.stdout
    assert run("sample", *JOB, "--calibration", "tuned.nc", "-o", "fit.nc").exit_code == 0
    saved = read_netcdf("fit.nc")
    assert saved["sample_stats"].attrs["reused_calibration_evaluations"] > 0
    assert same_draws(saved, sample(BERNOULLI, BERNOULLI_DATA)[0])


def test_warnings_are_plain_and_a_long_summary_is_cut(shifted):
    size = ("--iter-sampling", 20, "--summary-rows", 2, "--inits", 0.5)
    done = run("sample", shifted, "-d", '{"D": 5, "center": 0}', "--backend", "embedded", *size)
    assert done.exit_code == 0 and done.stderr.count("Warning: ") == 1
    assert "The effective sample size" in done.stderr
    assert ".py" not in done.stderr
    assert "x[2]" in done.stdout and "x[3]" not in done.stdout and "4 more rows" in done.stdout


@pytest.mark.parametrize(
    ("words", "text"),
    [
        (("[bold]\x1b[2J$(x).stan",), r"'[bold]\x1b[2J$(x).stan'"),
        ((BERNOULLI,), "'N'"),
        ((*JOB, "--chains", 0), "`chains`"),
        ((*JOB, "--calibration", "absent.nc"), "absent.nc"),
        (("absent.stan", "-o", "absent/fit.nc"), "its folder does not exist"),
        (("absent.stan", "-o", "."), "folder"),
        (("absent.stan", "-d", "data.json", "-o", "./data.json"), "another use"),
        (("absent.stan", "--plot-comparison", "plot.doc"), "must end in .png"),
    ],
)
def test_an_error_takes_a_line_and_comes_before_the_work(words, text):
    done = run("sample", *words)
    assert done.exit_code == 1 and not done.stdout and not list(Path().iterdir())
    assert done.stderr.startswith("Error: ") and text in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_a_full_disk_loses_neither_the_draws_nor_the_old_file(monkeypatch):
    replace, old = Path.replace, Path("full/fit.nc")
    old.parent.mkdir()
    old.write_text("old")

    def fill_up(draft, target):
        if target.parent.name == "full":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", fill_up)
    done = run("sample", *JOB, "-o", old)
    (rescued,) = Path().glob("*.nc")
    assert done.exit_code == 1 and rescued.name in done.stderr and "theta" in done.stdout
    assert old.read_text() == "old"
    assert same_draws(read_netcdf(rescued), sample(BERNOULLI, BERNOULLI_DATA)[0])


def test_ctrl_c_saves_the_draws_beside_the_output(monkeypatch):
    partial, _ = sample(BERNOULLI, BERNOULLI_DATA, iter_sampling=10)

    def interrupted(**_):
        raise ehmc_stan.SamplingInterrupted(build=lambda: partial)

    monkeypatch.setattr(ehmc_stan, "sample", interrupted)
    done = run("sample", *JOB, "-o", "fit.nc")
    assert done.exit_code == 130 and not Path("fit.nc").exists()
    assert same_draws(read_netcdf("fit.partial.nc"), partial)


def test_the_module_runs_and_the_manual_has_every_option():
    shown = subprocess.check_output([sys.executable, "-m", "ehmc_stan", "--help"], text=True)
    assert shown.startswith("Usage: ehmc-stan") and "calibrate" in shown
    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    for command in cli.main.commands.values():
        for option in command.params:
            assert option.param_type_name == "argument" or (option.help and option.opts[-1] in page)


def test_a_fit_is_carried_on_from_its_file():
    run("sample", *JOB, "-o", "fit.nc", "--min-ess", 5000, "--checkpoint", "saved")
    assert read_netcdf("fit.nc")["posterior"].sizes["draw"] > 1250 and Path("saved").exists()
    paths = run("write-stan-csv", "fit.nc", "csv").stdout.splitlines()
    assert len(paths) == 4
    Path("odds.stan").write_text(
        "parameters { real theta; } generated quantities { real odds = theta / (1 - theta); }"
    )
    table = run(
        "generate-quantities", "odds.stan", *paths, "-o", "odds.nc", "--backend", "embedded"
    )
    assert "odds" in table.stdout and "odds" in read_netcdf("odds.nc")["posterior"]
    value = float(run("log-evidence", *JOB, "fit.nc").stdout.split()[2])
    ones = sum(json.loads(BERNOULLI_DATA.read_text())["y"])
    assert value == pytest.approx(special.betaln(1 + ones, 13 - ones), abs=0.01)


def test_the_data_may_follow_the_program_in_every_command():
    case, quiet = conjugate.hierarchy(1, 4, 3, 1.0), ("--seed", 1, "--backend", "embedded")
    Path("data.json").write_text(json.dumps(case.data, default=lambda array: array.tolist()))
    Path("folds.txt").write_text("a\nb\n" * 6)
    job = case.program, "data.json"
    assert run("sample", *job, "-o", "fit.nc", *quiet).exit_code == 0
    for words, text in (
        (("loo", "-o", "scores.csv"), "elpd_loo"),
        (("cross-validate", "--folds", "folds.txt"), "Monte Carlo error"),
        (("cross-validate", "--folds", 3), "Monte Carlo error"),
        (("log-evidence",), "standard error"),
        (("generate-quantities",), "Chains: 4"),
    ):
        done = run(*words, *job, "fit.nc", *quiet)
        assert done.exit_code == 0 and text in done.stdout, done.output
    assert pd.read_csv("scores.csv")["elpd"].to_numpy() == pytest.approx(case.exact(), abs=0.3)
    assert run("sample", *job, "--data", "data.json").exit_code == 2
    assert "The fit must follow" in run("loo", *job).stderr


def test_an_optimum_is_saved_and_its_density_printed():
    best = run("optimize", *JOB, "-o", "best.json")
    assert "converged    yes" in best.stdout
    assert json.loads(Path("best.json").read_text())["theta"] == pytest.approx(0.25)
    lines = run("log-density", *JOB, "--at", "best.json", "--no-jacobian").stdout.splitlines()
    value, slope = (float(line.split()[-1]) for line in lines)
    assert f"{value:.6f}" in best.stdout and slope == pytest.approx(0, abs=1e-5)
    assert "Pareto k" in run("laplace-sample", *JOB, "--draws", 500, "-o", "rough.nc").stdout
    assert read_netcdf("rough.nc")["posterior"].sizes["draw"] == 500
