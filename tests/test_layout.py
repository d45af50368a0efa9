"""The library's imports run one way, and no module reaches into another's private names."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "nsmc_lib"
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}


def test_no_import_cycle_even_for_type_checking():
    graph = {module: set() for module in TREES}
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                names = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                graph[module] |= names & TREES.keys()
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("nsmc_lib.samplers.metropolis") < order.index("nsmc_lib.samplers.run")


def test_a_private_attribute_is_used_only_in_its_own_module():
    def private(tree):
        nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
        return [node for node in nodes if node.attr[0] == "_" and node.attr[:2] != "__"]

    reaches = {
        (module, node.attr)
        for module, tree in TREES.items()
        for node in private(tree)
        if ast.unparse(node.value) not in ("self", "super()")
        and node.attr not in ("_replace", "_asdict")
    }
    assert reaches == {
        ("nsmc_lib.model.model", "_spaces"),
        ("nsmc_lib.result", "_plan"),
        *(
            ("nsmc_lib.evidence.estimate", n)
            for n in ("_families", "_handover", "_handover_numbers")
        ),
        ("nsmc_lib.result", "_diagnostics"),
        ("nsmc_lib.report.page", "_repr_markdown_"),  # IPython's protocol
        ("nsmc_lib.system.pool", "_exit"),  # os._exit
    }


def test_each_folder_says_its_job():
    folders = [tree for module, tree in TREES.items() if module.endswith("__init__")]
    assert len(folders) > 5 and all(map(ast.get_docstring, folders))
