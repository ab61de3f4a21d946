"""The tutorial runs as printed, and what it says is what it finds."""

import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special, stats

PAGE = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text(encoding="utf-8")


def stated(pattern):
    return float(re.search(pattern, PAGE)[1].replace("−", "-"))


@pytest.mark.usefixtures("no_cmdstan")
@pytest.mark.filterwarnings("error::ehmc_stan.EhmcWarning")
def test_the_tutorial(tmp_path, monkeypatch):
    """It uses arviz and compare_nuts, so it runs on both ArviZ lines."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), found := {})
    pyplot.close("all")
    assert {p.name for p in tmp_path.glob("*.png")} == set(re.findall(r"images/(\S+png)", PAGE))

    alpha, beta = np.linspace(-9, 3, 241)[:, None], np.linspace(-5, 5, 201)
    chances = special.expit(alpha[..., None] + beta[:, None] * (found["temperature"] - 70) / 10)
    likelihood = stats.binom.pmf(found["damaged"], 6, chances).prod(axis=2)
    marginal = (likelihood * stats.norm.pdf(alpha, -2, 2)).sum(axis=0)
    exact = 0.05 * marginal @ stats.norm.pdf(beta) / marginal[100]
    assert found["factor"] == pytest.approx(exact, rel=4.5 * found["error"])
    assert exact == pytest.approx(stated(r"by about (\S+) to 1"), abs=0.1)
    assert 100 * found["risk"] == pytest.approx(stated(r"31 °F is about (\d+)%"), abs=2.5)
    mean = float(found["fit"]["posterior"]["beta"].mean())
    assert mean == pytest.approx(stated(r"`beta` is about (\S+):"), abs=0.07)
