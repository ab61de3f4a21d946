"""The key under which a compiled loop is cached: all that its machine code depends on.

Numba's own key is the date of one source file. That misses a change in a function or a constant
that comes from another file, and two kinds of processor that share a cache folder can overwrite
each other's entries. Our key covers the text of a module and of every module of the package that
it imports, directly or not, together with the processor and the compiler.
"""

import ast
import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target

_PACKAGE = Path(__file__).resolve().parents[1]
# With one of these a module can import by a computed name, so it may depend on any file.
_DYNAMIC_IMPORTS = {"import_module", "__import__"}


class _Source(NamedTuple):
    digest: bytes
    imports: frozenset[Path]


def _files_of(module: list[str]) -> Iterator[Path]:
    """Give the file of a module of the package, if that dotted name has one."""
    if module[:1] == [_PACKAGE.name]:
        path = _PACKAGE.joinpath(*module[1:])
        yield from filter(Path.is_file, (path / "__init__.py", path.parent / f"{path.name}.py"))


def _imported_by(node: ast.AST, package: list[str]) -> Iterator[Path]:
    """Give the files whose names a node of the syntax tree makes available."""
    if isinstance(node, ast.Import):
        for alias in node.names:
            parts = alias.name.split(".")
            # `import a.b.c` binds `a`, through which `a.b` can be reached too.
            for length in range(len(parts) if alias.asname else 1, len(parts) + 1):
                yield from _files_of(parts[:length])
    elif isinstance(node, ast.ImportFrom):
        base = package[: len(package) + 1 - node.level] if node.level else []
        module = base + (node.module.split(".") if node.module else [])
        yield from _files_of(module)
        for alias in node.names:
            yield from _files_of([*module, alias.name])
    elif isinstance(node, ast.Name | ast.Attribute | ast.alias):
        name = next(getattr(node, key) for key in ("id", "attr", "name") if hasattr(node, key))
        if name in _DYNAMIC_IMPORTS:
            yield from _PACKAGE.rglob("*.py")


@cache
def _read(path: Path) -> _Source:
    text = path.read_bytes()
    package = [_PACKAGE.name, *path.parent.relative_to(_PACKAGE).parts]
    imports = {file for node in ast.walk(ast.parse(text)) for file in _imported_by(node, package)}
    return _Source(hashlib.sha256(text).digest(), frozenset(imports))


@cache
def source_digest(filename: str) -> str:
    """Digest a module and all that it imports from the package, as this process first read them."""
    seen: set[Path] = set()
    waiting = {Path(filename).resolve()}
    while waiting:
        seen.add(path := waiting.pop())
        waiting |= _read(path).imports - seen
    return hashlib.sha256(b"".join(_read(path).digest for path in sorted(seen))).hexdigest()[:16]


@cache
def package_digest() -> str:
    """Digest every module of the package."""
    texts = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


@cache
def target_digest() -> str:
    """Digest the processor that code is generated for, and the compiler with its switches."""
    config: Any = numba.config
    parts = (
        cpu_target.target_context.codegen().magic_tuple(),  # platform, processor and its features
        (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__),
        (int(config.OPT), config.BOUNDSCHECK, config.LOOP_VECTORIZE, config.SLP_VECTORIZE),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
