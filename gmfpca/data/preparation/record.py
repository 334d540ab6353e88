"""The record of a preparation, with the counts that a paper's flow chart needs."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd


class Step(NamedTuple):
    """One step, and what was left after it."""

    name: str  # of the method
    description: str
    subjects: int
    curves: int
    cells_masked: int


def flow_table(steps: Sequence[Step]) -> pd.DataFrame:
    """Return a row for each step; the first is the start."""
    table = pd.DataFrame(steps).rename(columns={"name": "step"})
    for name in ("subjects", "curves"):
        before = table[name].shift(fill_value=table[name][0])
        table.insert(table.shape[1] - 1, f"{name}_dropped", before - table[name])
    return table
