"""Tables 2 to 6 of Salomone, South, Drovandi, Kroese and Johansen (arXiv:1805.03924).

`published.csv` holds the numbers as printed, one a line, so their rounding is known. `n_particles`
and `repeats` are those of the authors' runs. The numbers serve for comparison and nothing else.

Its `saved_runs` lines are not in the paper. They are the mean and standard deviation of log Z over
the authors' own runs of Section 6.2, in FA/results/results.mat at commit 3775928 of their
repository, github.com/LeahPrice/SMC-NS.
"""

from decimal import Decimal
from pathlib import Path

import pandas as pd

from nsmc_lib import checks

# The columns that name a row of each table.
KEYS = {
    "table_2": ["sampler", "n_particles", "method"],
    "table_3": ["factors", "method"],
    "table_4": ["sampler", "n_particles", "method"],
    "table_5": ["factors", "method"],
    "table_6": ["t"],
}


def published(name: str) -> pd.DataFrame:
    """A row for each number in a table. `unit` is the value of its last printed digit."""
    checks.choice("The table", name, tuple(KEYS))
    text = {"printed": str, "printed_se": str, "mark": str}
    cells = pd.read_csv(Path(__file__).with_suffix(".csv"), dtype=text)
    cells = cells[cells["table"] == name].reset_index(drop=True)
    cells = cells.astype({key: int for key in KEYS[name] if key in ("factors", "t")})
    return cells.assign(
        published=cells["printed"].map(float),
        published_se=cells["printed_se"].map(float),
        unit=[10.0 ** int(Decimal(number).as_tuple().exponent) for number in cells["printed"]],
        printed_se=cells["printed_se"].fillna(""),
        mark=cells["mark"].fillna(""),
    )


def saved_runs() -> pd.DataFrame:
    """A row for each model and method, with the mean `log_evidence` and its `sd`."""
    cells = pd.read_csv(Path(__file__).with_suffix(".csv")).query("table == 'saved_runs'")
    keys = ["factors", "method", "repeats"]
    values = cells.astype({"factors": int}).set_index([*keys, "quantity"])["printed"]
    return values.unstack(sort=False).reset_index()
