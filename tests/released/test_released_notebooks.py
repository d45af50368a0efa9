"""A reader's copy of a released notebook keeps working. The fixtures hold their code cells."""

import json
import re
from types import SimpleNamespace

import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
from places import FIXTURES, ROOT

# Code that did not change between releases is run once.
NAMES_BY_CODE = {
    tuple(cells): f"{path.stem}/{name}"
    for path in sorted(FIXTURES.glob("notebooks_*.json"))
    for name, cells in json.loads(path.read_bytes()).items()
}
RELEASED = {name: cells for cells, name in NAMES_BY_CODE.items()}
# Every line still runs, but on few runs.
SMALL = {"workers": 1, "repeats": 2, "factors": [2], "sizes": [100, 200], "gold_particles": 1000}
SMALL |= {"budget": 60_000, "target_error": 1.0}
SHORTER = {"07_discussion": {"n_iterations": 20}}
# What the explorer asks of IPython, answered as by a kernel that has no front end.
BATCH_SHELL = SimpleNamespace(kernel=SimpleNamespace(get_parent=lambda: {"content": {}}))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", RELEASED)
@pytest.mark.slow
def test_a_released_notebook_runs_to_its_end(name, tmp_path):
    parameters, *cells = RELEASED[name]
    namespace = {"display": repr, "__name__": "__main__"}
    exec(parameters, namespace)
    given = SMALL | SHORTER.get(name.partition("/")[2], {}) | {"output_dir": str(tmp_path)}
    namespace |= {key: value for key, value in given.items() if key in namespace}
    plt.switch_backend("agg")
    with mpl.rc_context():
        for cell in cells:
            namespace["get_ipython"] = lambda: BATCH_SHELL
            exec(cell, namespace)
            plt.close("all")
    assert namespace["study"].output_dir == tmp_path


def test_every_helper_that_a_notebook_imports_is_described():
    sources = [cell for cells in RELEASED.values() for cell in cells]
    for path in ROOT.glob("notebooks/*.ipynb"):
        sources += ["".join(cell["source"]) for cell in json.loads(path.read_bytes())["cells"]]
    imports = re.findall(r"from nsmc_lib\.[\w.]+ import (\([^)]*\)|.*)", "\n".join(sources))
    names = set(re.findall(r"\w+", " ".join(imports))) - {"as"}
    page = (ROOT / "docs/teaching.md").read_text("utf-8")
    described = set(re.findall(r"`(\w+)", page.partition("## The notebooks' helpers")[2]))
    assert "Study" in names and names <= described
