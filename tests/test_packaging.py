"""What is installed on each system, and what happens where torch is not."""

import builtins
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from programs import MODELS, sample

from ehmc_stan import EhmcError, Settings

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]


@pytest.mark.parametrize(
    ("system", "machine", "with_torch"),
    [
        ("linux", "x86_64", True),
        ("linux", "aarch64", True),
        ("darwin", "arm64", True),
        ("darwin", "x86_64", False),
        ("win32", "AMD64", True),
    ],
)
def test_torch_is_required_wherever_it_has_wheels(system, machine, with_torch):
    place = {"sys_platform": system, "platform_machine": machine}
    every = map(Requirement, PROJECT["dependencies"])
    names = {each.name for each in every if not each.marker or each.marker.evaluate(place)}
    assert names & {"torch", "zuko"} == ({"torch", "zuko"} if with_torch else set())
    assert {"stanli", "numba", "bridgestan", "cmdstanpy", "arviz", "pandas"} <= names


def test_without_torch_the_flow_says_so_and_the_default_runs(monkeypatch):
    def without_torch(name, *arguments, real=builtins.__import__, **options):
        if name.partition(".")[0] in ("torch", "zuko"):
            raise ModuleNotFoundError(f"No module named '{name}'", name=name)
        return real(name, *arguments, **options)

    # SciPy takes an entry of None in `sys.modules` for the module, so the import itself must fail.
    monkeypatch.setattr(builtins, "__import__", without_torch)
    monkeypatch.delitem(sys.modules, "ehmc_stan.paper.flow", raising=False)
    small = Settings(training_particles=500, particles=40, stopping_fraction=0.99)
    with pytest.raises(EhmcError, match=r"needs torch and zuko.*family=\"gaussian\""):
        sample(MODELS / "banana.stan", preset="paper", settings=small)
    assert sample(MODELS / "banana.stan")[0]["posterior"].sizes["draw"] == 1000
