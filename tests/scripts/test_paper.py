"""The script that reruns the paper's study: its targets, its data, and a tiny run of the whole."""

import http.server
import json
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

from ehmc_stan import EhmcError
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.weights import effective_size, normalized
from ehmc_stan.paper.algorithm_2 import importance_sampling
from paper import cells, command, german, published, report, targets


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


def test_the_report_follows_the_papers_definitions():
    record = {
        **cells.Cell("blp", 1, 0.8, "ehmc", 0.05, 2000)._asdict(),
        **{"chains": 2, "draws": 100, "divergences": 5, "esjd_per_gradient": 0.119},
        **{"evaluations_pmc": 2000, "evaluations_tuning": 1000, "evaluations_sampling": 1000},
        **{"ess_of_means": [30, 20], "ess_of_squares": [8, 9]},
    }
    row = report.tidy([record]).iloc[0]
    assert 1e6 * row["esjd"] == pytest.approx(published.FIGURES["esjd", *row[report.SETTING]][0])
    assert (row["min_ess_mean"], row["min_ess_square_charged"]) == (0.02, 0.002)
    assert row["divergent_share"] == 0.025


def test_a_tiny_study_goes_on_without_the_data_and_resumes(served, tmp_path):
    pytest.importorskip("torch")
    served.unlink()
    first = invoke(tmp_path)
    assert first.exit_code == 0, first.output
    assert "Skipping blp" in first.output
    assert "37.7 ± 2.9" in first.output
    table = pd.read_csv(tmp_path / "cells.csv")
    assert len(table) == 3 * 4
    assert (table["min_ess_mean"] > table["min_ess_mean_charged"]).all()
    assert table.groupby("target")["evaluations_sampling"].nunique().eq(4).all()
    assert len(list(tmp_path.glob("*.png"))) == 5

    lost = cells.Cell("funnel", 1, 0.8, "prhmc2", 0.05, 100).path(tmp_path)
    before = lost.read_text()
    lost.unlink()
    assert invoke(tmp_path, "--no-report").output.count("Finished") == 1
    assert lost.read_text() == before
    assert "Choose another --output" in invoke(tmp_path, "--chains=3").output


def test_one_pmc_run_serves_every_threshold(tmp_path):
    pytest.importorskip("torch")
    (tmp_path / "cells").mkdir()
    scale, said = replace(cells.SCALES["tiny"], stopping_fractions=(0.2, 0.005, 0.006)), []
    cells.Study("banana", targets.banana(), scale, tmp_path, 1, said.append).run(1)
    saved = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("cells/*_ehmc_*"))]
    assert sum("Running PMC" in line for line in said) == 2
    assert [cell["evaluations_pmc"] for cell in saved[:2]] == [500 + LOADING_CHECKS] * 2
    assert saved[2]["evaluations_pmc"] - 2 * LOADING_CHECKS == 500 * saved[2]["pmc_rounds"] > 500
    assert saved[2]["pmc_ess_share"] >= 0.2
