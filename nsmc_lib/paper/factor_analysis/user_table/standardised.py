"""A table made ready for factor analysis."""

import os
from dataclasses import replace

import numpy as np

from nsmc_lib.paper.factor_analysis.model import exchange_rates

from .reader import DataTable, read_table

MOST_COLUMNS = 100  # three factors then have 397 parameters


def standardised_table(path: str | os.PathLike[str] | None) -> DataTable:
    """The file's columns, or the exchange rates, with mean 0 and standard deviation 1."""
    table = DataTable(*exchange_rates(), ()) if path is None else read_table(path)
    if len(table.columns) > MOST_COLUMNS:
        raise ValueError(
            f"The table has {len(table.columns):,} columns of numbers, and the factor analysis "
            f"takes at most {MOST_COLUMNS}. Observations should be rows, and variables columns."
        )
    values = table.values / np.abs(table.values).max(axis=0)  # so that squares can't overflow
    return replace(table, values=(values - values.mean(axis=0)) / values.std(axis=0, ddof=1))
