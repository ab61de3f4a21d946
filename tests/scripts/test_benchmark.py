"""The benchmark's scoring and bookkeeping, on a database of one posterior."""

import json
import zipfile

import numpy as np
import pytest

from bench import accuracy, cells, command, large, score, synthetic


def test_a_missed_tail_is_an_error_and_exact_draws_are_none():
    draws = np.random.default_rng(0).standard_normal((4, 1000, 1))
    assert not accuracy.worst_error({"checks": score.errors_of_standard(lambda _: draws)}, None)[2]
    cut = np.where(draws < -2.2, 0.0, draws)
    _, name, wrong = accuracy.worst_error({"checks": score.errors_of_standard(lambda _: cut)}, None)
    assert (name, wrong) == ("standard[1] lower tail", True)


def test_a_run_past_its_limit_is_recorded_as_stalled(tmp_path):
    record = cells.get(tmp_path, synthetic.autoregression(10_000), "stan", 1, 1)
    assert record["status"] == "stalled"
    assert cells.saved(tmp_path, "ar1_10000", "stan", 1) == record


@pytest.mark.parametrize(
    ("shift", "outcome"), [(0.0, "agrees with its reference"), (0.3, "wrong without a warning")]
)
def test_the_sweep_compares_with_reference_draws(tmp_path, capsys, shift, outcome):
    database = tmp_path / "posterior_database"
    chains = [{"a": row.tolist()} for row in np.random.default_rng(0).normal(shift, 1, (4, 1000))]
    files = {
        "posteriors/one.json": json.dumps({"data_name": "none", "model_name": "normal"}),
        "models/stan/normal.stan": "parameters { real a; } model { a ~ std_normal(); }",
        "data/data/none.json.zip": "{}",
        "reference_posteriors/draws/draws/one.json.zip": json.dumps(chains),
    }
    for name, text in files.items():
        path = database / name
        path.parent.mkdir(parents=True)
        if path.suffix == ".zip":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr(path.stem, text)
        else:
            path.write_text(text)
    command.main(["sweep", "--posteriordb", str(tmp_path), "--output", str(tmp_path / "runs")])
    assert f"| {outcome} | 1 |" in capsys.readouterr().out


def test_the_wait_scales_a_short_run_up_and_never_a_long_one_down():
    def run(ess):
        return {"status": "done", "cpu_seconds": 10.0, "ess_bulk": 9000.0, "ess_tail": ess}

    assert large.wait([run(100.0)]) == pytest.approx(40)
    assert large.wait([run(4000.0)]) == pytest.approx(10)
    assert large.wait([run(4000.0), {"status": "stalled", "limit": 1000}]) == pytest.approx(100)
