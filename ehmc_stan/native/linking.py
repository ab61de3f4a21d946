"""Optimizing a compiled loop once, as a whole.

Numba optimizes each function, with copies of all that it calls, and generates machine code for it.
In a deep tree of calls the leaves are then compiled many times over, although only the root's code
ever runs. These pipelines leave the inner functions as they are, and optimize at the root alone.
They reach into Numba, so a release that lacks the methods they replace gets its own pipeline.
"""

from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Inlining functions of more basic blocks than this adds a fifth to the compilation, and no speed.
LARGEST_INLINED = 6
_REPLACED = ("_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")


@cache
def _can_forbid_inlining() -> bool:
    """Old releases of llvmlite put a function's attribute on its return value, and LLVM aborts."""
    module = llvm.parse_assembly("define void @trial() { ret void }")
    function = module.get_function("trial")
    function.add_function_attribute("noinline")
    return b"noinline" in list(function.attributes)


class _InnerLibrary(JITCodeLibrary):
    """The code of a function that is only ever linked into others."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which is kept
        # Numba writes the address of a function's environment to a variable, which must exist.
        names = [each.name for each in self._final_module.global_variables]
        lines = [f'@"{name}" = common global i64 0' for name in names if "NumbaEnv" in name]
        empty = str(self._codegen._create_empty_module(self.name))
        self._final_module = llvm.parse_assembly("\n".join([empty, *lines]))
        super()._finalize_final_module()


class _RootLibrary(JITCodeLibrary):
    """The code of a function that Python calls."""

    def _optimize_final_module(self) -> None:
        # Once private, a callee can lose the arguments that it ignores.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
                forced = any(b"alwaysinline" in text for text in function.attributes)
                large = len(list(function.blocks)) > LARGEST_INLINED
                if large and not forced and _can_forbid_inlining():
                    function.add_function_attribute("noinline")
        super()._optimize_final_module()


def _pipeline(kind: type[JITCodeLibrary]) -> type[Compiler]:
    class Pipeline(Compiler):
        def compile_extra(self, function: Any) -> Any:
            state: Any = self.state
            state.library = kind(state.targetctx.codegen(), function.__qualname__)
            state.library.enable_object_caching()
            return super().compile_extra(function)

    return Pipeline if all(hasattr(JITCodeLibrary, name) for name in _REPLACED) else Compiler


INNER, ROOT = _pipeline(_InnerLibrary), _pipeline(_RootLibrary)
