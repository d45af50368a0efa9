"""Writes docs/api.md from the docstrings of the public names: `make api`.

The page is committed, so that it can be read on GitHub and in JupyterLab. A test keeps it current.
"""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpydoc.docscrape import NumpyDocString

import nsmc_lib as nsmc

PATH = Path(__file__).with_name("api.md")
GROUPS = {
    "Models": ["Model", "Prior", "UnitCube"],
    "The paper's samplers": [
        "ns_smc",
        "rare_event",
        "ans_smc",
        "nested_sampling",
        "ata_smc",
        "ta_smc",
    ],
    "What they return": ["Result", "RareEvent", "Schedule"],
    "Kernels": [
        "SelfTuning",
        "RandomWalk",
        "CoordinateWalk",
        "Independence",
        "Metropolis",
        "Transition",
    ],
    "Checking and comparing": ["check_kernel", "compare_samplers", "compare_models"],
    "Importance sampling, guarded by NS-SMC": ["estimate_evidence", "Estimate"],
    "Errors": ["ModelError", "ConvergenceError"],
}
MADE_BY_THE_LIBRARY = ("Result", "RareEvent", "Schedule", "Estimate")
OPENING = """<!-- Made from the docstrings by `make api`. Edit those, and not this page. -->

# API reference

These names, all in `nsmc_lib`, are public: a program that uses them keeps working in later
releases. So are `nsmc_lib.__version__`, the [`nsmc` command and the notebooks'
parameters](running.md#the-command), and [whatever a released notebook
imports](teaching.md#the-notebooks-helpers).
`help(name)` gives the same text as this page."""


def signature(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`".replace("0.36787944117144233", "exp(-1)")


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """Its public methods and properties."""
    inherited = {} if kind is nsmc.RareEvent else vars(kind.__base__)  # `Result` has its own entry
    for name, member in (inherited | vars(kind)).items():
        is_code = inspect.isroutine(member) or isinstance(member, property)
        if is_code and not name.startswith("_") and name != "fit":  # a kernel's is the library's
            yield name, getattr(kind, name)


def described(docstring: str) -> Iterator[str]:
    """Paragraphs of Markdown."""
    parts = NumpyDocString(docstring)
    yield from filter(None, ("\n".join(parts[key]) for key in ("Summary", "Extended Summary")))
    for title in ("Parameters", "Attributes", "Returns", "Raises"):
        if parts[title]:
            yield f"**{title}**"
            yield "\n".join(map(_entry, parts[title]))
    if parts["Examples"]:
        yield "\n".join(["```pycon", *parts["Examples"], "```"])


def _entry(entry: Any) -> str:
    kind = entry.type.replace("*", r"\*")
    head = f"`{entry.name}` ({kind})" if entry.name else f"`{entry.type}`"
    return f"- {head}: " + "\n".join(line and f"  {line}" for line in entry.desc).lstrip()


def page() -> str:
    paragraphs = [OPENING]
    for title, names in GROUPS.items():
        paragraphs.append(f"## {title}")
        for name in names:
            thing = getattr(nsmc, name)
            is_called = name not in MADE_BY_THE_LIBRARY and not name.endswith("Error")
            paragraphs += [f"### `{name}`", *([signature(name, thing)] if is_called else [])]
            paragraphs += described(inspect.getdoc(thing))
            for member_name, member in members(thing) if name in MADE_BY_THE_LIBRARY else ():
                full = f"{name}.{member_name}"
                head = signature(full, member) if callable(member) else f"`{full}`"
                first, *rest = described(inspect.getdoc(member))
                paragraphs += [f"**{head}**: {first}", *rest]
    return "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    PATH.write_text(page(), encoding="utf-8")
