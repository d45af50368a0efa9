"""How to compile a helper that only other compiled code calls.

Numba would optimise each helper and turn it into machine code, then copy it into its caller and do
both again. Leaving out the first round shortens a reader's first run.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unfinished(JITCodeLibrary):
    """A helper's LLVM code, named after its module. It is never run by itself."""

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        if not self.name.startswith(__package__):  # or models and kernels would run 5% slower
            self._optimize_final_module()
        self._finalized = True
        # With no machine code, there is no address at which Numba could store its globals.
        self._codegen: Any = SimpleNamespace(set_env=lambda name, environment: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class HelperCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), function.__module__)
        return super().compile_extra(function)
