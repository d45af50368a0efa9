"""Numba's compiler, less some needless work, so that a reader's first run is shorter.

A *helper* is a function that only compiled code calls. Each caller gets its own copy, so the helper
needs no machine code of its own. This overrides private parts of Numba.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Code(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba would also set up an optimiser for each function that is only declared."""
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))


class _HelperCode(_Code):
    """A helper's LLVM code, ready to be copied into its callers. `name` is the helper's module."""

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        # This package's small helpers can be left for their callers to optimise. Leaving those of
        # the models and kernels too would slow a run by about 5%.
        if not self.name.startswith(__package__):
            self._optimize_final_module()
        self._finalized = True
        # Numba would next call `set_env`, which writes into the machine code.
        self._codegen: Any = SimpleNamespace(set_env=lambda name, environment: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0  # Numba's value for a function that has no machine code


class QuickCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        kind = _HelperCode if self.state.flags.no_cpython_wrapper else _Code
        self.state.library = kind(self.state.targetctx.codegen(), function.__module__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
