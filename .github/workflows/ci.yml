name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      # The first environment takes this Python, and the second finds python3.12 on the PATH.
      PYTHON: python3.11
      # On Linux the default torch brings gigabytes of CUDA. pip prefers this index's "+cpu" build.
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.12
            3.11
          cache: pip
          cache-dependency-path: |
            pyproject.toml
            scripts/constraints.txt
      - uses: mamba-org/setup-micromamba@v2
      - run: .ci/run

  # With BridgeStan installed, the tests of the compiled backend run, which `.ci/run` skips.
  systems:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, macos-15-intel, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 120
    defaults:
      run:
        shell: bash
    env:
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
          cache: pip
      - run: python -m pip install ".[test]"
      - name: Test on the embedded backend
        run: python -m pytest -n auto --dist loadfile
      - name: Install BridgeStan, by sampling with it
        run: >-
          ehmc-stan sample models/bernoulli.stan --data models/bernoulli.json --backend bridgestan
      - name: Test the compiled backend
        run: python -m pytest -m skipif tests/stan tests/parallel tests/api tests/evidence

  oldest:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: astral-sh/setup-uv@v6
      - run: uv venv --python 3.11
      - run: uv pip install --resolution lowest-direct --torch-backend cpu --editable ".[test]"
      - run: .venv/bin/python -m pytest -n auto --dist loadfile
