"""Keeps the module paths and names of earlier releases working.

Old notebooks, pickles and spot checks use them. The library itself never does.
"""

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old module: new module. Old packages are inferred from these paths, so they need no entry.
MODULES = {
    "cli": "harness.rebuild.cli",
    "evidence.bayes_factors": "samplers.bayes_factors",
    "evidence.comparison": "samplers.bayes_factors",
    "experiments.adaptation": "paper.factor_analysis.adaptation",
    "experiments.contest": "paper.factor_analysis.contest_run",
    "experiments.factor": "paper.factor_analysis.experiments",
    "experiments.reference": "paper.factor_analysis.reference",
    "experiments.spike": "paper.spike_and_slab.experiments",
    "experiments.weight_choice": "paper.weight_choice",
    "model.spaces": "model.parameterisations",
    "prior": "model.prior",
    "problems": "paper",  # so that its data files can still be found
    "problems.factor_analysis": "paper.factor_analysis.model",
    "problems.spike_and_slab": "paper.spike_and_slab.model",
    "problems.stein": "paper.factor_analysis.stein",
    "problems.weight_choice": "paper.weight_choice",
    "report.agreement": "paper.replication.agreement",
    "report.bias": "paper.factor_analysis.bias",
    "report.captions": "harness.captions",
    "report.causes": "paper.factor_analysis.causes",
    "report.comparison": "harness.sampler_table",
    "report.diagram": "paper.diagram",
    "report.exercises": "harness.exercises",
    "report.factor_plots": "paper.factor_analysis.plots",
    "report.factor_results": "paper.factor_analysis.results",
    "report.findings": "paper.replication.findings",
    "report.gold": "paper.factor_analysis.gold",
    "report.locations": "harness.locations",
    "report.page": "harness.page",
    "report.published": "paper.published",
    "report.rule": "paper.replication.rule",
    "report.runs": "lesson",
    "report.spike_results": "paper.spike_and_slab.results",
    "report.study": "harness.study",
    "report.style": "harness.style",
    "report.summaries": "harness.summaries",
    "report.tables": "harness.tables",
    "result": "samplers.result",
    "samplers.kernels.metropolis": "samplers.metropolis",
    "stream": "compiled.stream",
    "studies.bias": "paper.factor_analysis.bias",
    "studies.causes": "paper.factor_analysis.causes",
    "studies.compare": "harness.compare_samplers",
    "studies.contest": "paper.factor_analysis.contest",
    "studies.gold": "paper.factor_analysis.gold",
    "studies.mse": "paper.spike_and_slab.mse",
    "user_table.standardised": "paper.factor_analysis.user_table.standardised",
}
# Old name: new name, for the classes and attributes that an old pickle may refer to.
NAMES = {
    "Plan": "ScheduleParts",
    "Space": "SamplingSpace",
    "Spaces": "Parameterisations",
    "_handover": "_design",
    "_handover_numbers": "_design_numbers",
    "_plan": "_parts",
    "history": "record",
    "natural": "in_parameters",
    "own": "default",
}
_STILL_HERE = {"evidence", "model", "samplers"}
_PACKAGES = {old.partition(".")[0] for old in MODULES if "." in old} - _STILL_HERE


def set_state(instance: Any, state: dict[str, Any]) -> None:
    """The `__setstate__` of a class whose attributes have been renamed."""
    vars(instance).update({NAMES.get(name, name): value for name, value in state.items()})


def renamed(module: str, name: str) -> Any:
    """The `__getattr__` of a module whose classes or modules have moved."""
    if NAMES.get(name) in vars(sys.modules[module]):
        return getattr(sys.modules[module], NAMES[name])
    if (old := f"{module}.{name}").partition(".")[2] in {*MODULES, *_PACKAGES, *_STILL_HERE}:
        return importlib.import_module(old)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _OldPaths:
    """An import hook. Importing an old path gives a module with the new module's contents."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        top, _, old = name.partition(".")
        if top != __package__ or not (old in MODULES or old in _PACKAGES):
            return None
        return ModuleSpec(name, self, is_package=old in _PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Returns None, so that Python creates an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        if not hasattr(module, "__path__"):
            new = self._new(module.__name__)
            vars(module).update({k: v for k, v in vars(new).items() if not k.startswith("__")})
        vars(module)["__getattr__"] = functools.partial(renamed, module.__name__)

    def get_resource_reader(self, name: str) -> Any:
        new: Any = self._new(name)
        return new.__spec__.loader.get_resource_reader(new.__name__)

    def _new(self, name: str) -> ModuleType:
        return importlib.import_module(f"{__package__}.{MODULES[name.partition('.')[2]]}")


sys.meta_path.insert(0, _OldPaths())
