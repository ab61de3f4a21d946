"""Fixtures that several test files share."""

import textwrap

import pytest


@pytest.fixture
def write_model(tmp_path):
    """Give a function that saves Stan code in the test's own folder, and returns its path."""

    def write(code, name="model.stan"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(code), encoding="utf-8")
        return path

    return write
