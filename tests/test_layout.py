"""The package's folders form layers, and each imports only from those before it."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import ehmc_stan

LAYERS = [
    "core",
    "native",
    "language",
    "reference",
    "inputs",
    "model",
    "parallel",
    "maps",
    "kernels",
    "diagnostics",
    "storage",
    "paper",
    "warmup",
    "sampling",
    "results",
    "inference",
    "nuts",
    "api",
    "cli",
]
PACKAGE = Path(ehmc_stan.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.glob("*/**/*.py")
}


def imports_of(path):
    """Give the package's modules that a file imports, also inside functions or for annotations."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            names = [name if name in MODULES else node.module for name in inner]
        yield from (name for name in names if name.partition(".")[0] == "ehmc_stan")


def layer(module):
    """The top of the package offers the public calls, so it counts as `api`."""
    folder = [*module.split("."), "api"][1]
    return -1 if folder == "_version" else LAYERS.index(folder)


def folders(root):
    return {path.parent.name for path in root.glob("*/*.py")}


def test_every_module_is_in_a_layer_and_every_layer_has_tests():
    assert folders(PACKAGE) == set(LAYERS)
    assert all(path.name.startswith("_") for path in PACKAGE.glob("*.py"))
    assert folders(Path(__file__).parent) == {*LAYERS, "scripts", "support"}


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_from_those_before_it(folder):
    own = {name: path for name, path in MODULES.items() if layer(name) == LAYERS.index(folder)}
    pairs = [(name, other) for name, path in own.items() for other in imports_of(path)]
    assert pairs
    assert [(name, other) for name, other in pairs if layer(other) > layer(name)] == []


def test_no_modules_import_each_other():
    graph = {name: set(imports_of(path)) for name, path in MODULES.items()}
    order = list(TopologicalSorter(graph).static_order())  # which raises on a circle
    assert order.index("ehmc_stan.model.model") < order.index("ehmc_stan.model.inits")
