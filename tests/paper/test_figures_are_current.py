"""The code must still give the numbers from which figures/ was built. If not, rebuild it."""

import importlib
import json

import numpy as np
import pytest
from places import ROOT

from nsmc_lib.harness import locations
from nsmc_lib.harness.rebuild import manifest, plan
from nsmc_lib.harness.replicates.job import Job
from nsmc_lib.harness.replicates.spot_checks import digest

FIGURES = ROOT / "figures"
RECORDS = {path.stem: json.loads(path.read_text()) for path in FIGURES.glob("checks/*.json")}
CHEAP = 0.5  # CPU seconds
# Another processor's rounding may move a replicate by this share of its Monte Carlo error. A change
# to a sampler moves it by about the whole of that error.
OF_THE_ERROR = 0.01


def chosen_checks():
    """Every cheap experiment, and for every task and resampling scheme at least the cheapest."""
    every = (check for record in RECORDS.values() for check in record["experiments"])
    chosen, seen = {}, set()
    for check in sorted(every, key=lambda check: check["cpu_seconds"]):
        name, settings = check["task"].partition(":")[2], check["settings"]
        kind = name, settings.get("resampling")
        if check["cpu_seconds"] <= CHEAP or kind not in seen:
            scalars = [str(value) for value in settings.values() if not isinstance(value, list)]
            chosen["-".join([name, *scalars])] = check
        seen.add(kind)
    return dict(sorted(chosen.items()))


CHECKS = chosen_checks()


def test_all_thirteen_artefacts_were_built_at_paper_scale():
    names = [f"figure_{n}.{suffix}" for n in range(1, 8) for suffix in ("pdf", "png")]
    names += [f"table_{n}.{suffix}" for n in range(1, 7) for suffix in ("csv", "md", "tex")]
    assert [name for name in names if not (FIGURES / name).is_file()] == []
    built = manifest.read(FIGURES)["notebooks"]
    assert set(built) == {path.stem for path in plan.select(locations.notebooks(), [])}
    assert {entry["scale"] for entry in built.values()} == {"paper"}
    assert all(
        RECORDS[name]["paper_settings"] and RECORDS[name]["experiments"] for name in plan.HEAVY
    )


def assert_as_recorded(check):
    module, _, name = check["task"].partition(":")
    task = getattr(importlib.import_module(module), name)
    repeats = 3 if check["cpu_seconds"] <= CHEAP / 5 else 1
    found = digest(Job(task, repeats, check["settings"], check["seed"]).run(0, repeats))
    assert found.keys() == check["values"].keys()
    for name, recorded in check["values"].items():
        error = np.std(recorded) if np.isfinite(recorded).all() else 0
        np.testing.assert_allclose(
            found[name], recorded[:repeats], 1e-6, OF_THE_ERROR * error, err_msg=name
        )


@pytest.mark.parametrize("check", CHECKS.values(), ids=CHECKS)
def test_a_replicate_comes_out_as_recorded(check):
    assert_as_recorded(check)


def test_other_random_draws_would_be_noticed():
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_as_recorded(CHECKS["spike_tempered-1000-10-multinomial"] | {"seed": 2})
