"""Evaluating a few Stan statements on the embedded runtime, after the usual rewrites."""

import numpy as np

from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites import passes
from ehmc_stan.model import embedded
from ehmc_stan.model.forms import FORMS
from ehmc_stan.model.stanc import compile_to_mir


def tree_of(source):
    return Program(source, "").tree


def rewritten(source):
    return passes.rewritten(Program(source, ""), FORMS[0]).program.source


def handle_of(source):
    """Build the first form of a program, with no check that would try another."""
    mir = compile_to_mir(Program(source, ""), FORMS[0])
    return embedded.construct(embedded.Inputs(mir, "{}", 1))


def literal(value):
    """Write a vector or a matrix in Stan."""
    value = np.asarray(value, dtype=float)
    return str(value.tolist()) + "'" * (value.ndim == 1)


def _head(point, functions):
    return f"functions {{ {functions} }} parameters {{ vector[{len(point)}] p; }}"


def density(statements, point, functions=""):
    """Give the density and the gradient of a model block whose parameter is the vector `p`."""
    handle = handle_of(f"{_head(point, functions)} model {{ {statements} }}")
    return handle.gradient(np.array(point, dtype=float))


def draws(statements, count, point=(0.0,), functions=""):
    """Give rows of the generated quantities. A matrix is in the order of its columns."""
    handle = handle_of(f"{_head(point, functions)} generated quantities {{ {statements} }}")
    rng, point = handle.new_rng(1), np.array(point, dtype=float)
    return np.array([handle.constrain(point, True, rng)[len(point) :] for _ in range(count)])


def output(statements, point=(0.0,), functions=""):
    return draws(statements, 1, point, functions)[0]


def assert_computes(declared, expression, exact, point, functions="", before=""):
    """Compare an expression's value, and the gradient of a weighted sum of it, with `exact(p)`."""
    point = np.array(point, dtype=float)
    expected = np.ravel(exact(point), order="F")
    statements = f"{declared} y; {{ {before} y = {expression}; }}"
    np.testing.assert_allclose(output(statements, point, functions), expected, 1e-9, 1e-12)
    weights = np.cos(np.arange(len(expected)))
    flat = "[y]" if declared in ("real", "int") else "to_vector(y)"
    total = f"target += dot_product({literal(weights)}, {flat});"
    value, gradient = density(statements + total, point, functions)
    steps = 1e-6 * np.eye(len(point))
    changes = [np.ravel(exact(point + step) - exact(point - step), order="F") for step in steps]
    np.testing.assert_allclose(value, weights @ expected, 1e-9, 1e-12)
    np.testing.assert_allclose(gradient, np.array(changes) @ weights / 2e-6, 1e-5, 1e-7)
