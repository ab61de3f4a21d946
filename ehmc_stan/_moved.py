"""Import paths of earlier releases whose modules have moved.

Programs may import a public name from the module that defined it, and pickles name that module. So
each old path still imports, as a module that looks its names up in their present homes.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]

# Each old module, and the modules that now hold its names. All are relative to the package. An
# entry with no modules was a folder.
MOVED: dict[str, tuple[str, ...]] = {
    "calibration": (),
    "calibration.calibration": ("storage.calibration",),
    "calibration.findings": ("storage.findings",),
    "errors": ("core.errors",),
    "particles": ("core.particles",),
    "pmc": (),
    "pmc.flow": ("paper.flow",),
    "pmc.modes": ("maps.proposals",),
    "settings": ("core.settings", "core.plan"),
    "transport": (),
    "transport.linear": ("maps.linear",),
    "transport.proposals": ("maps.proposals",),
    "values": ("core.transport", "core.kernel"),
}


class _OldPaths(MetaPathFinder, Loader):
    """Builds an old module when it is imported, so that none needs a file."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if package != _PACKAGE or old not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=not MOVED[old])

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.partition(".")[2]]:
            names = vars(import_module(f"{_PACKAGE}.{home}")).items()
            vars(module).update((name, value) for name, value in names if name[0] != "_")


def keep_old_paths() -> None:
    """Make the old paths importable. Nothing is imported until one is used."""
    sys.meta_path.append(_OldPaths())
