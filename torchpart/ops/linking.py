"""A Numba pipeline for functions that only compiled code calls.

Numba optimises every function, with all that it calls, and makes machine code of it. So a leaf is optimised once for
each level above it, and only the last result is ever run. Here a function is left as it is until the caller from Python
is compiled. Were Numba to rename the methods below, compiling would only be as slow as before.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unoptimised(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """The engine is given no code, but only the variables in which Numba records each function's environment."""
        whole = self._final_module  # type: ignore[has-type]
        variables = (str(variable) for variable in whole.global_variables if variable.linkage == llvm.Linkage.common)
        self._final_module = llvm.parse_assembly("\n".join(variables))
        self._final_module.triple, self._final_module.data_layout = whole.triple, whole.data_layout
        super()._finalize_final_module()
        self._in_engine, self._final_module = self._final_module, whole


class LinkOnly(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, library or _Unoptimised(target.codegen(), "torchpart"), *others)
