"""`help()` on a public name is enough to use it, and the API page says the same."""

import dataclasses
import doctest
import inspect
from importlib import metadata

import pytest
from numpydoc.docscrape import NumpyDocString

import nsmc_lib as nsmc
from docs import api_page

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
    if name in api_page.MADE_BY_THE_LIBRARY:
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
