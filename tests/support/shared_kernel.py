"""One kernel for all of a worker's notebooks, since a new one spends three seconds on imports."""

import os

from nbval.kernel import RunningKernel

# Clears the last notebook's names, figures and warning filters. Imported modules stay.
_CLEAR = """
get_ipython().reset()
import gc, os, sys, warnings
gc.set_threshold(20_000)
os.environ["NSMC_OUTPUT_DIR"] = {folder!r}
warnings.filters[:] = vars(sys).setdefault("first_filters", warnings.filters[:])
warnings.filterwarnings("default", "only to forget which warnings were shown")
sys.modules.get("matplotlib.pyplot") and sys.modules["matplotlib.pyplot"].close("all")
del gc, os, sys, warnings
"""


class SharedKernel:
    """Stands in for the class with which nbval starts a kernel."""

    def __init__(self):
        self._kernel = None

    def __call__(self, *arguments, **options):
        if not (self._kernel and self._kernel.is_alive()):
            self._kernel = RunningKernel(*arguments, **options)
        clearing = _CLEAR.format(folder=os.environ["NSMC_OUTPUT_DIR"])
        self._kernel.await_reply(self._kernel.execute_cell_input(clearing), timeout=60)
        return self._kernel

    def stop(self):
        if self._kernel and self._kernel.is_alive():
            self._kernel.stop()
