"""Compile a kernel that only other kernels call, in a fraction of numba's usual time.

numba optimizes each function and makes machine code for it, and then does both again inside every
caller. Here an inner function stays as it was lowered, and the outermost caller does the work once.
This overrides two methods of numba's code library. If they are renamed, compiling is merely slower.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _UnfinishedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is there to be linked, and never runs by itself."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Give the engine only the variables that numba sets for each function."""
        whole: Any = self._final_module  # type: ignore[has-type]
        variables = [str(x) for x in whole.global_variables if "NumbaEnv" in x.name]
        self._final_module = llvm.parse_assembly("\n".join(variables))
        super()._finalize_final_module()
        self._variables, self._final_module = self._final_module, whole


class LinkedOnly(Compiler):  # type: ignore[misc]
    """The compiler for functions that are only called from compiled code."""

    def define_pipelines(self) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _UnfinishedLibrary(codegen, self.state.func_id.func_qualname)
        return super().define_pipelines()


def inner_function(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return a function for kernels to call. It is not compiled anew for each constant argument."""
    dispatcher = numba.njit(no_cpython_wrapper=True, pipeline_class=LinkedOnly, **options)(function)
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, named: resolve(
        tuple(map(numba.types.unliteral, types)), named
    )
    return dispatcher
