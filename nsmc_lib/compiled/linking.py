"""A quicker way to compile a helper that only other compiled code calls.

Numba turns each helper into machine code that nothing runs, since each caller gets its own copy.
Skipping that shortens a reader's first run. This overrides private parts of Numba.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _HelperCode(JITCodeLibrary):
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


class HelperCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _HelperCode(self.state.targetctx.codegen(), function.__module__)
        return super().compile_extra(function)
