"""Faults of memory and of encoding reach the user as an `EhmcError`."""

import errno

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from programs import BERNOULLI, BERNOULLI_DATA, SHIFTED_DATA, sample

import ehmc_stan
from ehmc_stan import Calibration, EhmcError
from ehmc_stan.cli import main, output
from ehmc_stan.core.errors import explained_errors

FAULTS = [
    (MemoryError(), "not enough memory. Free"),
    (
        UnicodeDecodeError("utf-8", b"caf\xe9", 3, 4, "cut"),
        r"not valid utf-8, near b'caf\\xe9'",
    ),
]


class Faulty(dict):
    """An argument that raises as soon as it is read."""

    def __init__(self, error):
        super().__init__(N=1)
        self.error = error

    def fail(self, *_, **__):
        raise self.error

    get = items = values = __getitem__ = __contains__ = __iter__ = __array__ = fail


CALLS = {
    "sample": lambda bad: ehmc_stan.sample(BERNOULLI, bad),
    "calibrate": lambda bad: ehmc_stan.calibrate(BERNOULLI, bad),
    "generate_quantities": lambda bad: ehmc_stan.generate_quantities(BERNOULLI, None, bad),
    "log_evidence": lambda bad: ehmc_stan.log_evidence(BERNOULLI, BERNOULLI_DATA, bad),
    "write_stan_csv": lambda bad: ehmc_stan.write_stan_csv(bad, "unused"),
    "efficiency": ehmc_stan.efficiency,
    "nuts_view": ehmc_stan.nuts_view,
    "plot_comparison": ehmc_stan.plot_comparison,
    "plot_calibration": ehmc_stan.plot_calibration,
    "Calibration.load": Calibration.load,
}


@pytest.mark.parametrize(("error", "message"), FAULTS)
@pytest.mark.parametrize("name", CALLS)
def test_every_public_call_explains_them(name, error, message):
    with pytest.raises(EhmcError, match=message):
        CALLS[name](Faulty(error))


def test_a_real_allocation_that_fails_is_explained():
    with pytest.raises(EhmcError, match=r"not enough memory \(Unable to allocate"):
        ehmc_stan.Particles(np.broadcast_to(0.0, (2**28, 2**28)))


def test_only_the_systems_error_about_memory_counts_as_one():
    with pytest.raises(EhmcError, match="not enough memory"), explained_errors():
        raise OSError(errno.ENOMEM, "Cannot allocate memory")
    with pytest.raises(PermissionError), explained_errors():
        raise OSError(errno.EACCES, "Permission denied")


def test_the_command_line_says_so_and_saves_what_it_has(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "describe_result", Faulty(MemoryError()).fail)
    job = ["sample", BERNOULLI, "-d", BERNOULLI_DATA, "-o", tmp_path / "fit.nc"]
    done = CliRunner().invoke(main, [*map(str, job), "--backend", "embedded"])
    assert done.exit_code == 1 and "Error: There is not enough memory" in done.stderr
    assert Calibration.load(tmp_path / "fit.nc").evaluations


@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_labels_may_be_bytes_in_any_encoding(shifted, form):
    labels = form([b"plain", "é".encode(), "ü".encode("latin-1")])
    result, _ = sample(shifted, SHIFTED_DATA, dims={"x": ["k"]}, coords={"k": labels})
    assert list(result["posterior"]["k"].values) == ["plain", "é", "ü"]
