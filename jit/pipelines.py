"""Numba pipelines that give the same code in half the time.

Numba optimises every function and generates its machine code, together with all that it calls.
So a function at depth n is compiled n times, though only the outermost copy ever runs.
"""

from __future__ import annotations

import gc
from typing import Any

from numba.core import codegen, compiler


class _OptimisedOnce(codegen.JITCodeLibrary):
    """Numba's earlier rounds serve to prune reference counts, of which a routine has none."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


class _WithoutEnvironments:
    """A code generator, but for the environments, which only machine code would have room for."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def set_env(self, *_: object) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)


class _ForLinkingOnly(_OptimisedOnce):
    @property
    def codegen(self) -> _WithoutEnvironments:
        return _WithoutEnvironments(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _: str) -> int:
        return 0


class RoutineCompiler(compiler.Compiler):
    _library = _OptimisedOnce

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self._library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        # Each full collection would walk all of SymPy's and Numba's objects.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class SubroutineCompiler(RoutineCompiler):
    _library = _ForLinkingOnly
