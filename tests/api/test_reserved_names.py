"""Variables and dimensions whose names are, or resemble, `chain` and `draw`."""

import numpy as np
import pytest
from programs import sample

import ehmc_stan
from ehmc_stan.results.earlier_fits import read_fit
from ehmc_stan.results.views import summary

pytestmark = [
    pytest.mark.filterwarnings("ignore::ehmc_stan.EhmcWarning"),
    pytest.mark.parametrize("name", ["chain", "draw"]),
]

BOTH = """
    parameters { real NAME; real NAME_; }
    model { NAME ~ normal(-10, 1); NAME_ ~ normal(10, 1); }
    generated quantities { real gap = NAME_ - NAME; }"""
VECTOR = "parameters { vector[2] NAME; } model { NAME ~ normal([-10, 10], 1); }"


def generate(program, fit):
    return ehmc_stan.generate_quantities(program, None, fit, backend="embedded")["posterior"]


def test_a_name_and_its_twin_with_an_underscore_stay_apart(write_model, tmp_path, name):
    program = write_model(BOTH.replace("NAME", name))
    result, _ = sample(program)
    posterior = result["posterior"]
    assert (posterior[f"{name}__"] < 0).all() and (posterior[f"{name}_"] > 0).all()
    unrecorded = posterior.copy()
    del unrecorded.attrs["columns"]
    for fit in (result, unrecorded, ehmc_stan.write_stan_csv(result, tmp_path / "csv")):
        np.testing.assert_allclose(generate(program, fit)["gap"], posterior["gap"])


def test_the_twin_is_not_taken_for_a_missing_parameter(write_model, name):
    result, _ = sample(write_model(VECTOR.replace("NAME", f"{name}_")))
    with pytest.raises(ehmc_stan.EhmcError, match=f"parameter '{name}' is missing"):
        generate(write_model(VECTOR.replace("NAME", name)), result)


def test_a_dimension_may_have_the_name_with_an_underscore(write_model, name):
    dim, program = f"{name}_", write_model(VECTOR.replace("NAME", name))
    result, _ = sample(program, dims={name: [dim]}, coords={dim: ["low", "high"]})
    stored = result["posterior"][f"{name}__"]
    assert stored.dims == ("chain", "draw", dim) and (stored.sel({dim: "high"}) > 0).all()
    assert np.array_equal(read_fit(result, "fit").variables[name], stored)


def test_a_renamed_variable_is_labelled_as_any_other(write_model, name):
    program = write_model(VECTOR.replace("NAME", name))
    assert list(summary(sample(program)[0]).index) == [f"{name}_[1]", f"{name}_[2]"]
    result, _ = sample(program, dims={f"{name}_": ["side"]})
    assert result["posterior"][f"{name}_"].dims == ("chain", "draw", "side")
