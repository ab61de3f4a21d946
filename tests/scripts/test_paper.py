"""The script that reruns the paper's study: its targets, its data, and a tiny run of the whole."""

import http.server
import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from gaussians import open_runner
from programs import LOADING_CHECKS
from scipy import special, stats

from ehmc_stan import EhmcError, EhmcWarning
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.weights import effective_size, normalized
from ehmc_stan.paper.algorithm_2 import importance_sampling
from paper import cells, command, german, measures, population, published, report, scales, targets
from paper.experiments import banana, leads


def simulate_table():
    rng = np.random.default_rng(1)
    x = rng.integers(3, size=(1000, 24))
    good = rng.random(1000) < special.expit(x[:, 0] - x[:, 1])
    return np.column_stack([x, 2 - good])


TABLE = simulate_table()


@pytest.fixture(autouse=True)
def served(tmp_path, monkeypatch):
    """Put a simulated table in the place of the published one, on a loopback server."""
    path = tmp_path / "served" / german.NAME
    path.parent.mkdir()
    np.savetxt(path, TABLE, fmt="%4d", newline=" \r\n")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=path.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(german, "ADDRESS", f"http://127.0.0.1:{server.server_port}/{path.name}")
        monkeypatch.setattr(german, "DIGEST", german.digest(TABLE))
        yield path
        server.shutdown()
        thread.join()


def invoke(folder, *arguments):
    return CliRunner().invoke(command.main, ["--scale=tiny", f"--output={folder}", *arguments])


def test_a_download_is_checked_and_kept(served, tmp_path):
    (tmp_path / german.NAME).write_text("damaged")
    assert np.array_equal(german.load(None, tmp_path), TABLE)
    served.unlink()
    assert np.array_equal(german.load(None, tmp_path), TABLE)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:5000], "not a table of 1000 by 25"),
        (lambda text: "<html>Moved</html>", "not a table of 1000 by 25"),
        (lambda text: text.replace("2", "3", 1), "not the published ones"),
    ],
)
def test_other_data_is_refused_and_not_kept(served, tmp_path, change, message):
    served.write_text(change(served.read_text()))
    for given in (served, None):
        with pytest.raises(EhmcError, match=f"{message}.*--german"):
            german.load(given, tmp_path)
    assert not (tmp_path / german.NAME).exists()


@pytest.mark.parametrize("name", ["banana", "mvnorm", "funnel"])
def test_first_proposals_weight_to_the_stated_moments(name):
    target = getattr(targets, name)()
    with open_runner(target.program, target.data) as runner:
        rng = np.random.default_rng(1)
        sample = importance_sampling(runner, target.first_proposal, 20_000, rng, Reporter())
    means, variances = target.moments()
    # Past the first coordinate, the tails are too heavy for this few points.
    first = (sample.positions[:, 0] - means[0]) / variances[0] ** 0.5
    weights, size = normalized(sample.log_weights), effective_size(sample.log_weights)
    assert size > 200
    assert abs(weights @ first) < 4.5 / size**0.5
    assert abs(weights @ first**2 - 1) < 4.5 * (2 / size) ** 0.5


def test_the_logistic_reference_agrees_with_quadrature(monkeypatch):
    monkeypatch.setattr(targets, "REFERENCE_BATCHES", 10)
    target = targets.blp(TABLE[:40, [0, -1]])
    grid = np.mgrid[-5:5:0.05, -5:5:0.05].reshape(2, -1).T
    chances = special.expit(grid @ target.data["X"].T)
    fit = stats.bernoulli.logpmf(target.data["y"], chances).sum(axis=1)
    weights = special.softmax(fit - 0.5 * (grid**2).sum(axis=1))
    means, variances = target.moments()
    assert means == pytest.approx(weights @ grid, abs=0.015)
    assert variances == pytest.approx(weights @ (grid - weights @ grid) ** 2, rel=0.05)


def test_the_measures_follow_the_papers_definitions():
    steps = np.random.default_rng(1).choice([-1.0, 1.0], (4, 500, 2))
    found = measures.measure(steps.cumsum(axis=1), 3 * 2000, (np.zeros(2), np.ones(2)))
    assert found["esjd"] == pytest.approx(2 / (3 * published.DRAWS))
    # Each chain drifts alike, which halves of a chain would show as a difference between chains.
    draws = np.random.default_rng(1).normal(np.repeat([-1.0, 1.0], 250), 1, (8, 500))
    centred = draws - draws.mean(axis=1, keepdims=True)
    lags = np.mean([np.correlate(x, x, "full")[499:] for x in centred], axis=0) / 500
    total = lags[0] + draws.mean(axis=1).var(ddof=1)
    correlations = np.append(1, 1 - (lags[0] * 500 / 499 - lags[1:]) / total)
    pairs = correlations.reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs[: (pairs < 0).argmax()]).sum() - 1
    assert measures.classic_ess(draws[:, :, None])[0] == pytest.approx(4000 / time, rel=0.01)


@pytest.mark.parametrize(
    ("ours", "expected"), [(10.4, report.INSIDE), (9.1, report.CLOSE), (11.1, report.DIFFERENT)]
)
def test_a_cell_agrees_inside_the_bar_or_within_a_tenth(ours, expected):
    assert report.verdict(ours, 10, 0.5) == expected


def test_a_tiny_study_goes_on_without_the_data_and_resumes(served, tmp_path):
    pytest.importorskip("torch")
    served.unlink()
    first = invoke(tmp_path)
    assert first.exit_code == 0, first.output
    assert "Skipping blp" in first.output
    assert "37.7 ± 2.9" in first.output
    table = report.tidy(pd.read_csv(path := tmp_path / "cells.csv"))
    assert len(table) == 3 * len(published.SAMPLERS)
    assert (table["min_ess_mean"] > table["min_ess_mean_charged"]).all()
    assert table.groupby("target")["evaluations_sampling"].nunique().eq(5).all()
    assert len(list(tmp_path.glob("*.png"))) == 4

    before = path.read_text()
    path.write_text("".join(n for n in before.splitlines(True) if "funnel,0.8,prhmc2" not in n))
    assert invoke(tmp_path, "--no-report").output.count("Running") == 1
    assert path.read_text() == before
    assert "Choose another --output" in invoke(tmp_path, "--chains=3").output


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-3], "it is cut off"),
        (lambda text: text.replace("esjd", "jump"), "no column 'esjd'"),
        (lambda text: text + text.splitlines(True)[1], "line 3 repeats a run"),
        (lambda text: text.replace(",100,", ",many,"), "line 2 has 'many' for 'draws'"),
        (lambda text: text.replace("banana", "Banana"), "line 2 has 'Banana' for 'target'"),
    ],
)
def test_a_damaged_file_of_runs_is_refused_and_kept(tmp_path, change, message):
    arguments = "--target=banana", "--sampler=auto", "--no-report"
    assert invoke(tmp_path, *arguments).exit_code == 0
    (path := tmp_path / "cells.csv").write_text(damaged := change(path.read_text()))
    assert message in invoke(tmp_path, *arguments, "--seed=2").output
    assert path.read_text() == damaged


def test_a_threshold_has_one_result_whichever_others_are_asked_for():
    pytest.importorskip("torch")
    scale = replace(scales.SCALES["tiny"]["funnel"], training_particles=2000)
    both, alone = (population.Population(targets.banana(), scale, 1, 1) for _ in range(2))
    assert both.trained(0.05).evaluations == 2000 + LOADING_CHECKS
    assert both.trained(0.2).rounds > 2 and both.trained(0.2).ess_share >= 0.2
    assert np.array_equal(both.particles(0.2, 9).positions, alone.particles(0.2, 9).positions)


def test_the_docs_are_made_from_their_rows_and_a_row_comes_again(tmp_path):
    for name in ("cells.csv", "experiments.csv"):
        (tmp_path / name).write_bytes((command.DOCS / f"paper-{name}").read_bytes())
    rows = pd.read_csv(tmp_path / "cells.csv")
    cell = "banana", 0.8, "ehmc", 0.05, 2000, 3
    table = cells.cell_table(tmp_path / "again.csv")
    scale = replace(scales.SCALES["docs"]["banana"], acceptances=(0.8,), particles=(2000,))
    with pytest.warns(EhmcWarning, match="divergent"):
        cells.Study("banana", targets.banana(), scale, table, None, print).run(3, ["ehmc"])
    old, new = (each.set_index(list(cells.Cell._fields)).loc[cell] for each in (rows, table.read()))
    # Another processor may round differently, and so make other draws.
    assert new["esjd"] == pytest.approx(old["esjd"], rel=0.03)
    assert invoke(tmp_path, "--no-run").exit_code == 0
    made = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert made == (command.DOCS / "paper-tables.md").read_text(encoding="utf-8")


def test_every_experiment_runs(tmp_path):
    pytest.importorskip("torch")
    result = invoke(tmp_path, *(f"--experiment={name}" for name in leads.EXPERIMENTS))
    assert result.exit_code == 0, result.output
    rows = pd.read_csv(tmp_path / "experiments.csv").set_index("variant")
    assert len(rows) == sum(len(each.variants) for each in leads.EXPERIMENTS.values())
    assert (rows["esjd"] > 0).all() and rows.loc["exact draws with y < 3", "highest_particle"] < 3


def test_the_imitation_of_prhmc_is_invariant_unless_it_departs_from_the_text():
    rng = np.random.default_rng(1)
    table = np.array([0.05, 0.3]), np.array([8, 12]), np.array([10.0, 4.0])
    starts = rng.normal(0, [10, 1], (6000, 2))
    starts[:, 1] += 0.03 * (starts[:, 0] ** 2 - 100)

    def p_value(cache):
        ends = [banana.prhmc(start, 30, *table, 0.5, cache, rng)[0][-1, 0] for start in starts]
        return stats.ks_1samp(np.abs(ends), stats.halfnorm(0, 10).cdf).pvalue

    assert p_value(banana.Cache()) > 0.01
    assert p_value(banana.Cache(zeros=True)) < 1e-6
