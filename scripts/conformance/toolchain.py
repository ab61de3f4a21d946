"""Compiling many Stan programs into one executable, with CmdStan's compiler and libraries.

Each program is translated as it stands, so it keeps its meaning to the last dropped constant. The
C++ classes then share one file, and with it the instantiations of Stan's templates, which are most
of the cost. A number on the command line chooses among them.
"""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

from filelock import FileLock

from ehmc_stan.core.cache_folder import cache_folder
from ehmc_stan.core.text import digest

HARNESS = Path(__file__).with_name("harness.hpp"), Path(__file__).with_name("harness.cpp")
# A program is evaluated at a few points only, so all that counts is the time to compile it.
FLAGS = ("-O0", "-g0", "-w", "-pipe")
# GCC otherwise collects its garbage whenever its heap has doubled, from 128 MB on.
GCC_FLAGS = ("--param=ggc-min-heapsize=3000000",)
# Clang can also do, once, the instantiations that the header itself asks for.
CLANG_FLAGS = (
    "-pthread",
    "-fpch-instantiate-templates",
    "-ferror-limit=0",
    "-ftemplate-backtrace-limit=0",
)

_VARIABLES = ("CXX", "CXXFLAGS", "CPPFLAGS", "LDFLAGS", "LDLIBS", "SUNDIALS_TARGETS", "TBB_TARGETS")
# Methods that the harness never calls, and that would be instantiated all the same.
_UNUSED = re.compile(
    r"^  inline void\s+(transform_inits|unconstrain_array|get_param_names|get_dims"
    r"|unconstrained_param_names)\(.*?^  \}\n",
    re.MULTILINE | re.DOTALL,
)


class BuildError(Exception):
    """CmdStan's tools failed, and no one program is to blame."""


def find_cmdstan(given: Path | None = None) -> Path | None:
    """Give the CmdStan installation that is named here or in $CMDSTAN, if it is one."""
    folder = given or os.environ.get("CMDSTAN")
    return Path(folder).resolve() if folder and (Path(folder) / "bin/stanc").exists() else None


def lean_class(code: str) -> str:
    """Cut stanc's C++ down to the model's class, on the harness's base class."""
    code = code[: code.index("using stan_model =")]
    code = code.replace("#include <stan/model/model_header.hpp>", "")
    code = code.replace("using stan::model::model_base_crtp;", "using harness::model_base_crtp;")
    return re.sub(r"\s+final \{", " {", _UNUSED.sub("", code))


class Toolchain:
    """The compilers of one CmdStan installation, which run one at a time and at low priority."""

    def __init__(self, cmdstan: Path) -> None:
        self.cmdstan = cmdstan
        # conda puts CmdStan in the folder that holds its compilers.
        path = f"{cmdstan.parent}{os.pathsep}{os.environ['PATH']}"
        self._environment = {**os.environ, "PATH": path, "LC_ALL": "C"}
        # Huge pages spare a compiler that takes gigabytes most of its page faults.
        self._environment["GLIBC_TUNABLES"] = "glibc.malloc.hugetlb=1"

    def _run(self, *command: str | Path) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            ["nice", *command],
            cwd=self.cmdstan,
            env=self._environment,
            capture_output=True,
            text=True,
            errors="replace",
        )

    def _require(self, *command: str | Path) -> str:
        done = self._run(*command)
        if done.returncode:
            raise BuildError(f"{command[0]} failed: {done.stderr[-2000:]}")
        return done.stdout

    @cached_property
    def _make(self) -> dict[str, list[str]]:
        printed = self._require("make", "-s", *(f"print-{name}" for name in _VARIABLES))
        pairs = re.findall(r"^(\w+) =(.*)$", printed, re.MULTILINE)
        return {name: shlex.split(value) for name, value in pairs}

    @cached_property
    def _compiler(self) -> list[str]:
        make = self._make
        own = CLANG_FLAGS if "clang" in self._require(*make["CXX"], "--version") else GCC_FLAGS
        return [*make["CXX"], *make["CXXFLAGS"], *make["CPPFLAGS"], *FLAGS, *own]

    @cached_property
    def _shared(self) -> Path:
        """The folder of the precompiled header and of the harness's `main`, built once."""
        key = digest(str(self.cmdstan), *self._compiler, *(path.read_text() for path in HARNESS))
        folder = cache_folder("conformance") / f"harness-{key[:16]}"
        with FileLock(f"{folder}.lock"):
            if not (folder / "harness.o").exists():
                folder.mkdir(exist_ok=True)
                header, main = (shutil.copy(path, folder) for path in HARNESS)
                self._require(*self._compiler, "-x", "c++-header", header, "-o", f"{header}.gch")
                self._require(*self._compiler, "-c", main, "-o", folder / "partial.o")
                (folder / "partial.o").rename(folder / "harness.o")
        return folder

    def build(self, sources: Mapping[int, str], folder: Path) -> tuple[dict[int, Path], dict]:
        """Give the executable of each numbered program, and the error of each that has none."""
        executables: dict[int, Path] = {}
        errors = {n: e for n, text in sources.items() if (e := self._translate(n, text, folder))}
        batches = [[number for number in sources if number not in errors]]
        while batches:
            if not (batch := batches.pop()):
                continue
            executable = folder / f"batch_{batch[0]}"
            if (failure := self._compile(batch, executable)) is None:
                executables.update(dict.fromkeys(batch, executable))
            elif blamed := _blame(failure):
                errors.update(blamed)
                batches.append([number for number in batch if number not in blamed])
            elif len(batch) > 1 and " error: " in failure and "fatal error" not in failure:
                batches += [batch[: len(batch) // 2], batch[len(batch) // 2 :]]
            else:
                raise BuildError(failure[-2000:])
        return executables, errors

    def _translate(self, number: int, source: str, folder: Path) -> str | None:
        program, header = folder / f"program_{number}.stan", folder / f"program_{number}.hpp"
        program.write_text(source, encoding="utf-8")
        options = (f"--name=program_{number}", "--filename-in-msg=program", f"--o={header}")
        done = self._run(self.cmdstan / "bin/stanc", *options, program)
        if done.returncode:
            return f"stanc: {done.stderr.strip()}"
        header.write_text(lean_class(header.read_text(encoding="utf-8")), encoding="utf-8")
        return None

    def _compile(self, batch: list[int], executable: Path) -> str | None:
        lines = [f'#include "program_{n}.hpp"' for n in batch]
        lines += [
            "harness::Model* harness::choose(int program, stan::io::var_context& data,",
            "                                unsigned seed, std::ostream* printed) {",
        ]
        for n in batch:
            bound = f"Bound<program_{n}_namespace::program_{n}>"
            lines += [f"  if (program == {n}) return new {bound}(data, seed, printed);"]
        source = executable.with_suffix(".cpp")
        source.write_text("\n".join([*lines, "  return nullptr;", "}", ""]))
        libraries = [word for name in _VARIABLES[3:] for word in self._make.get(name, ())]
        inputs = ("-include", self._shared / "harness.hpp", source, self._shared / "harness.o")
        done = self._run(*self._compiler, *inputs, *libraries, "-s", "-o", executable)
        return done.stderr if done.returncode else None


def _blame(failure: str) -> dict[int, str]:
    """Find the programs that the compiler's errors, or the traces that lead to them, point to."""
    cause = failure.partition(" error: ")[2].partition("\n")[0][:300]
    places = re.findall(r"program_(\d+)\.hpp:[\d:]+ +(?:required|error|note: in inst)", failure)
    return {int(number): f"C++ fails, first with: {cause}" for number in places}
