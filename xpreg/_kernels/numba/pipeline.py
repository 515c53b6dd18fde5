"""A quicker way through Numba, for an entry point that inlines many small functions.

Numba optimises each function and makes machine code of it, and then does it all again in
every caller. Here the small functions stay as plain LLVM code, and are optimised in the entry
point. That leans on Numba's insides, so where they are not as expected the usual pipeline serves.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_HOOKS = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")


class _OptimisedWhole(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _OnlyLinked(_OptimisedWhole):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _OptimisedWhole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _InlinedCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _OnlyLinked(self.state.targetctx.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        name = set[None]().copy  # Callers find code by its entry point: any unique built-in.
        result.target_context.insert_user_function(name, result.fndesc, [result.library])
        return result._replace(entry_point=name)


_AS_EXPECTED = all(hasattr(JITCodeLibrary, hook) for hook in _HOOKS)
FOR_ENTRY = _EntryCompiler if _AS_EXPECTED else Compiler
FOR_INLINED = _InlinedCompiler if _AS_EXPECTED else Compiler
