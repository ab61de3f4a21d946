"""The examples of docs/results.md lead on to ArviZ, and a notebook shows each plot once."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib
import pytest
from matplotlib import pyplot
from programs import BERNOULLI, BERNOULLI_DATA, MODELS, sample

PAGE = Path(__file__).parents[2] / "docs" / "results.md"
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
OLD_ARVIZ = az.__version__.startswith("0.")

NOTEBOOK = """
import sys
from IPython.core.interactiveshell import InteractiveShell
shell = InteractiveShell.instance()
shell.enable_gui = lambda gui=None: None
shell.run_cell("%matplotlib inline")
shell.run_cell(f"import ehmc_stan; fit = ehmc_stan.sample(*{sys.argv[1:]}, seed=1)")
shown, format = [], shell.display_formatter.format
shell.display_formatter.format = lambda *a, **k: (shown.append(format(*a, **k)), ({}, {}))[1]
for cell in ("ehmc_stan.plot_calibration(fit)", "kept = ehmc_stan.plot_calibration(fit)"):
    shown.clear()
    shell.run_cell(cell).raise_error()
    print("images", sum("image/png" in data for data, _ in shown))
"""


def test_the_first_example_leads_on_to_predictive_checks(tmp_path, monkeypatch):
    shutil.copytree(MODELS, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec(EXAMPLES[0], names := {})
    idata = names["idata"]
    if OLD_ARVIZ:
        az.plot_ppc(idata, num_pp_samples=5)
        pit = az.loo_pit(idata, y="y")
    else:
        az.plot_ppc_dist(idata, num_samples=5)
        pit = az.loo_pit(idata)["y"].values
    pyplot.close("all")
    assert pit.shape == idata["observed_data"]["y"].shape and 0.4 < pit.mean() < 0.6


@pytest.mark.skipif(not OLD_ARVIZ, reason="These functions are those of ArviZ 0.x.")
def test_the_way_to_join_and_flatten_results():
    first, second = (sample(BERNOULLI, BERNOULLI_DATA, seed=seed)[0] for seed in (1, 2))
    names = {"az": az, "first": first, "second": second}
    exec(next(code for code in EXAMPLES if "az.concat" in code), names)
    assert names["both"].posterior.sizes["chain"] == 8 and len(names["table"]) == 8000


def test_a_notebook_shows_a_plot_once():
    command = [sys.executable, "-c", NOTEBOOK, str(BERNOULLI), str(BERNOULLI_DATA)]
    assert re.findall(r"images (\d)", subprocess.check_output(command, text=True)) == ["1", "1"]
