"""The docs' examples run as copied, and `help()` on a public name is enough to use it."""

import dataclasses
import doctest
import inspect
import math
import re
from importlib import metadata

import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString
from places import ROOT
from scipy import special, stats

import nsmc_lib as nsmc
from docs import api_page

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
ELSEWHERE = {
    "samplers.md",  # test_custom_kernels.py
    "which-method.md",  # it has a test file of its own
}
LINE, Y = np.vander(np.arange(4), 2), [0.9, 3.1, 5.2, 6.8]
EXACT = {
    "checkpoints.md": -8 / 17 - math.log(17) / 2,
    "your-model.md": stats.multivariate_normal(cov=25 * LINE @ LINE.T + np.eye(4) / 25).logpdf(Y),
    "priors.md": math.log(special.i0(20)),
}
PAGES = {path.name: path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md")}
# `make recipes` runs the end of this page, since it needs other packages.
PAGES["your-model.md"], RECIPES = PAGES["your-model.md"].split("\n## Coming from other tools\n")
NAMES = {name for name, text in PAGES.items() if BLOCK.search(text)} | EXACT.keys()


def run(page):
    """The names that a page's examples make, run in their order."""
    names = {"__name__": "__main__"}
    for code in BLOCK.findall(PAGES[page]):
        exec(code, names)
    return names


@pytest.mark.parametrize("page", sorted(NAMES - ELSEWHERE))
def test_a_pages_examples_run_and_print(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = run(page)
    assert capsys.readouterr().out
    if page in EXACT:
        result = names["result"]
        assert f"the exact log Z is {EXACT[page]:.3f}" in PAGES[page]
        assert abs(result.log_evidence - EXACT[page]) < 4.5 * result.log_evidence_error < 0.2
    if page == "your-model.md":
        nested, event, probability = names["run"], names["event"], stats.norm.sf(5)
        assert abs(nested.log_evidence - EXACT[page]) < 4.5 * nested.log_evidence_error < 0.6
        assert f"the exact probability is {probability:.2e}" in PAGES[page]
        assert abs(event.probability - probability) < 4.5 * event.probability_error < probability
        statuses = [names[name].status for name in ("run", "event", "cheap", "better")]
        assert statuses == ["ok", "ok", "unchecked", "ok"]


def test_each_example_of_a_kernel_prints_and_each_estimate_is_beside_its_exact_value(capsys):
    names, compared = {}, 0
    for code in BLOCK.findall(PAGES["samplers.md"]):
        exec(code, names)
        assert (printed := capsys.readouterr().out), code
        if estimate := re.search(r"log Z = (\S+) \+/- ([\d.]+)", printed):
            exact = re.search(r"The exact log Z is (\S+)\.", printed)
            assert abs(float(estimate[1]) - float(exact[1])) < 4.5 * float(estimate[2]) < 0.5
            compared += 1
    assert compared >= 3


def test_each_example_for_another_tool_prints():
    """The first only sets up the model. `make recipes` checks what the others print."""
    _, *examples = BLOCK.findall(RECIPES)
    assert examples and all(re.search(r"^print\(", code, re.MULTILINE) for code in examples)


def test_the_example_of_a_checkpoint_can_be_run_twice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (run("checkpoints.md")["result"] for _ in range(2))
    assert (tmp_path / "run.checkpoint").is_file()
    assert first.log_evidence == second.log_evidence


def test_the_readme_runs_the_papers_method_in_a_few_lines(capsys):
    (code,) = BLOCK.findall((ROOT / "README.md").read_text("utf-8"))
    assert len([line for line in code.splitlines() if line]) <= 12
    exec(code, names := {})
    result, exact = names["run"], EXACT["your-model.md"]
    assert f"The exact log Z is {exact:.3f}" in code and "log Z = " in capsys.readouterr().out
    assert abs(result.log_evidence - exact) < 4.5 * result.log_evidence_error < 0.6
    assert not result.warnings


METHODS = {
    f"{kind}.{name}": member
    for kind in api_page.MADE_BY_THE_LIBRARY
    for name, member in api_page.members(getattr(nsmc, kind))
}


def names_in(thing, section):
    return [entry.name for entry in NumpyDocString(inspect.getdoc(thing))[section]]


@pytest.mark.parametrize("name", [*nsmc.__all__, *METHODS])
def test_every_argument_and_attribute_is_described(name):
    thing = METHODS.get(name) or getattr(nsmc, name)
    assert inspect.getdoc(thing)
    if name == "RareEvent":  # it adds no field to Result
        assert dataclasses.fields(thing) == dataclasses.fields(nsmc.Result)
    elif name in api_page.MADE_BY_THE_LIBRARY:
        fields = [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
        assert sorted(names_in(thing, "Attributes")) == sorted(fields)
    elif callable(thing) and not name.endswith("Error"):
        arguments = [each for each in inspect.signature(thing).parameters if each != "self"]
        assert names_in(thing, "Parameters") == arguments
    if inspect.isfunction(thing) and name in nsmc.__all__:
        assert names_in(thing, "Returns")


@pytest.mark.parametrize("name", nsmc.__all__)
def test_its_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(getattr(nsmc, name).__doc__, {}, name, name, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted and not failed


def test_the_api_page_is_current_and_whole():
    assert api_page.PATH.read_text("utf-8") == api_page.page(), "run `make api`"
    assert sorted(sum(api_page.GROUPS.values(), [])) == sorted(nsmc.__all__)


def test_the_version_is_the_packages():
    assert nsmc.__version__ == metadata.version("nsmc-lib")
