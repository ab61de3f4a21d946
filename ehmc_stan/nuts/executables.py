"""Finding or building a CmdStan executable. Builds are cached under a hash of the program."""

import os
import platform
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ehmc_stan.core import cache_limit
from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.scratch import scratch_folder, temporary_folders
from ehmc_stan.core.text import digest
from ehmc_stan.language.rewrites.partial_sums import fix_slices
from ehmc_stan.language.scopes import resolve
from ehmc_stan.model.compiled import build_environment, first_safe_for_make
from ehmc_stan.model.model import Recipe
from ehmc_stan.nuts import child_process, cmdstanpy_calls
from ehmc_stan.nuts.child_process import NutsError

# The oldest CmdStan that CmdStanPy 2 runs.
OLDEST_CMDSTAN = (2, 37)


def installation() -> Path | None:
    """Find CmdStan as CmdStanPy does: in $CMDSTAN, or else the newest in ~/.cmdstan.

    Importing CmdStanPy would make a temporary folder, which a killed run leaves for good.
    """
    default = Path(os.path.expanduser("~/.cmdstan"))  # noqa: PTH111 (never raises)
    named = os.environ.get("CMDSTAN")
    with suppress(OSError):
        folders = [Path(named)] if named else default.glob("cmdstan-*")
        if found := [folder for folder in folders if (folder / "makefile").is_file()]:
            return max(found, key=_release).resolve()
    return None


def _release(folder: Path) -> tuple[list[int], bool, str]:
    """Order installations by version, with a release after its candidates."""
    number, _, candidate = folder.name.partition("-rc")
    return [int(part) for part in re.findall(r"\d+", number)], not candidate, candidate


def executable_of(model: Any) -> Path | None:
    """Give a `CmdStanModel`'s executable, unless the program may have changed since it was built.

    Changes to included files are not tracked, so a program with includes always gives None.
    """
    with suppress(AttributeError, TypeError, OSError):
        program, executable = Path(model.stan_file), Path(model.exe_file)
        fresh = executable.stat().st_mtime >= program.stat().st_mtime
        if fresh and b"#include" not in program.read_bytes():
            return executable
    return None


def build(recipe: Recipe, cmdstan: Path, notify: Callable[[str], None]) -> Path:
    """Give the program's executable from the cache, compiling it if it is absent or damaged."""
    from filelock import FileLock

    program = recipe.program()
    assert program
    is_threaded = recipe.threads > 1
    if is_threaded:
        program = program.with_tree(resolve(fix_slices(program.tree, recipe.threads)))
    _check_version(cmdstan)
    cache, local = cache_folder("cmdstan"), cmdstan / "make" / "local"
    folder = cache / digest(
        program.source,
        *["STAN_THREADS"] * is_threaded,
        str(cmdstan),
        platform.machine(),
        (cmdstan / "makefile").read_bytes(),
        local.read_bytes() if local.is_file() else b"",
        *build_environment(),
    )
    if executable := _cached(folder):
        return executable
    notify(f"Compiling '{recipe.name}' with CmdStan. This is done once for each program.")
    # One lock for all programs, since their builds share CmdStan's own object files.
    try:
        with FileLock(cache / "build.lock"):
            return _cached(folder) or _compile(program.source, is_threaded, cmdstan, folder)
    except OSError as error:
        raise NutsError(f"Its files cannot be written: {error}.") from None


def _check_version(cmdstan: Path) -> None:
    """Refuse a CmdStan whose executables CmdStanPy would refuse, before any is compiled."""
    makefile = (cmdstan / "makefile").read_text(errors="replace")
    found = re.search(r"^CMDSTAN_VERSION\s*:?=\s*(\d+)\.(\d+)", makefile, re.MULTILINE)
    ours = version("cmdstanpy")
    if found and not ours.startswith("1.") and tuple(map(int, found.groups())) < OLDEST_CMDSTAN:
        raise NutsError(
            f"It is CmdStan {found[1]}.{found[2]}, and CmdStanPy {ours} needs "
            f"{'.'.join(map(str, OLDEST_CMDSTAN))} or later. Upgrade it, or install 'cmdstanpy<2'."
        )


def _name(executable: Path) -> str:
    return f"model_{digest(executable.read_bytes())}{executable.suffix}"


def _cached(folder: Path) -> Path | None:
    """Give the folder's executable if its hash matches its name, so a damaged one never runs."""
    cache_limit.mark_used(folder)
    for path in folder.glob("model_*"):
        with suppress(OSError):
            if os.access(path, os.X_OK) and path.name == _name(path):
                return path
    return None


def _compile(source: str, is_threaded: bool, cmdstan: Path, folder: Path) -> Path:
    safe = first_safe_for_make(folder.parent.resolve(), *temporary_folders())
    if safe is None:
        raise NutsError("make needs a path without spaces or symbols. Set $TMPDIR to one.")
    with scratch_folder(safe) as scratch:
        program = scratch / "program.stan"
        program.write_text(source, encoding="utf-8")
        arguments = str(program), str(cmdstan), is_threaded
        built = Path(child_process.call(scratch, cmdstanpy_calls.compile_program, *arguments))
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(exist_ok=True)
        executable = Path(shutil.move(built, folder / _name(built)))
    cache_limit.trim()
    return executable
