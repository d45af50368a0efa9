"""The library's imports run one way, and no module reaches into another's private names."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest
from places import ROOT

from nsmc_lib import _moved

PACKAGE = ROOT / "nsmc_lib"
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}


IMPORTS = {
    module: {
        name if (name := f"{node.module}.{alias.name}") in TREES else node.module
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("nsmc_lib")
        for alias in node.names
    }
    for module, tree in TREES.items()
}
# A room may import itself, and those that come after it.
ORDERS = {
    "nsmc_lib": "__main__ lesson paper harness samplers calls model compiled system checks _moved",
    "nsmc_lib.evidence": "__init__ procedure storage judge estimate error_of_means explore advice "
    "start core",
}


def room(module, within):
    return module.removeprefix(f"{within}.").partition(".")[0] if module.startswith(within) else ""


def test_no_import_cycle_even_for_type_checking():
    order = list(TopologicalSorter(IMPORTS).static_order())
    assert order.index("nsmc_lib.samplers.metropolis") < order.index("nsmc_lib.samplers.run")


@pytest.mark.parametrize("within", ORDERS)
def test_the_rooms_import_one_way(within):
    rank = {name: place for place, name in enumerate(ORDERS[within].split())}
    rank["evidence"] = rank.get("harness")  # which stands beside it, and uses nothing of it
    for module, imported in IMPORTS.items():
        if (here := room(module, within)) in rank:
            there = {room(name, within) for name in imported} & rank.keys() - {here}
            assert all(rank[each] > rank[here] for each in there), module


def test_only_the_front_door_imports_evidence():
    importers = {module for module, names in IMPORTS.items() if "evidence" in " ".join(names)}
    assert {m for m in importers if room(m, "nsmc_lib") != "evidence"} == {"nsmc_lib.__init__"}


def test_no_samplers_loop_knows_how_the_calls_are_made():
    importers = {module for module, names in IMPORTS.items() if "nsmc_lib.calls" in " ".join(names)}
    assert {m for m in importers if room(m, "nsmc_lib") == "samplers"} == {
        "nsmc_lib.samplers.supervision"
    }


def test_a_sampler_and_a_lesson_run_without_loading_evidence():
    script = """import sys, nsmc_lib as nsmc
from nsmc_lib.lesson import SpikeAndSlab
nsmc.ns_smc(model := SpikeAndSlab(2), nsmc.ans_smc(model, 50, seed=1).schedule, 50, seed=2)
print(*sys.modules)"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "nsmc_lib.samplers.ns_smc" in loaded and "nsmc_lib.evidence" not in loaded


def test_nothing_here_uses_an_old_path_and_each_leads_somewhere():
    texts = [path.read_text("utf-8") for path in PACKAGE.parent.glob("notebooks/*.ipynb")]
    for old in _moved.MODULES:
        assert dir(__import__(f"nsmc_lib.{old}", fromlist=["_"]))
        assert not any(f"nsmc_lib.{old}" in names for names in IMPORTS.values())
        assert not any(f"nsmc_lib.{old} " in text for text in texts)


_OF_A_RUN = "_parts", "_pilot_mark", "_forecast", "_pilot_families", "_diagnostics"


def test_a_private_attribute_is_used_only_in_its_own_module():
    def private(tree):
        nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
        return [node for node in nodes if node.attr[0] == "_" and node.attr[:2] != "__"]

    reaches = {
        (module, node.attr)
        for module, tree in TREES.items()
        for node in private(tree)
        if ast.unparse(node.value) not in ("self", "cls", "super()")
        and node.attr not in ("_replace", "_asdict", "_fields")
    }
    assert reaches == {
        ("nsmc_lib.model.model", "_spaces"),
        *(("nsmc_lib.samplers.result", name) for name in _OF_A_RUN),
        *(("nsmc_lib.evidence.estimate", n) for n in ("_families", "_design", "_design_numbers")),
        ("nsmc_lib.harness.page", "_repr_markdown_"),  # IPython's protocol
        ("nsmc_lib.compiled.jit", "_compiler"),  # Numba's, whose version is held
        *(("nsmc_lib.compiled.linking", n) for n in ("_get_module_for_linking", "_data_layout")),
        ("nsmc_lib.system.pool", "_exit"),  # os._exit
    }


def test_the_newcomers_reading_list_names_code_that_exists():
    page = (ROOT / "docs/contributing.md").read_text("utf-8")
    steps = re.findall(r"(?m)^\d\. `(\w+)\.py`: `([\w.]+)`", page)
    assert len(steps) == 6
    for module, name in steps:
        defined = {getattr(n, "name", "") for n in ast.walk(TREES[f"nsmc_lib.samplers.{module}"])}
        assert set(name.split(".")) <= defined, (module, name)


def test_each_folder_says_its_job():
    folders = [tree for module, tree in TREES.items() if module.endswith("__init__")]
    assert len(folders) > 5 and all(map(ast.get_docstring, folders))
