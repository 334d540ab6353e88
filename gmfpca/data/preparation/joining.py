"""Matching a table of subjects, or curves of flags, with the curves."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column, matching
from gmfpca.data.cells import LabelledCells
from gmfpca.data.rounding import same_grid
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword, option


def by_subject(table: pd.DataFrame, on: Hashable | None, own: list[Any]) -> pd.DataFrame:
    """Return the table indexed by its subject labels; ``own`` are the curves' columns of them."""
    if on is not None and (on != table.index.name or matching(table.columns, on)):
        return table.set_index(find_column(table.columns, on, "on"))
    for names in (own, ["subject"]) if on is None else ():
        found = [matching(table.columns, name) for name in names]
        if all(found):
            return table.set_index([spellings[-1] for spellings in found])
    if table.index.name is None and table.index.dtype.kind in "iu":
        problem = f"{option('table')} has no column {own[0]!r}"
        remedy = f"name its subject column with {keyword('on')}."
        if isinstance(table.index, pd.RangeIndex):
            raise InputError(f"{problem}; {remedy}")
        warn(f"{problem}, so its unnamed index is used; if that holds row numbers, {remedy}")
    return table


def _comparable(labels: pd.Index, others: pd.Index) -> pd.Index:
    """Return text as numbers or dates if the other side has those; each file is read on its own."""
    if labels.inferred_type == "string" and others.inferred_type in ("datetime64", "date"):
        dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
        return dates if dates.nunique() == labels.nunique() and not dates.hasnans else labels
    if labels.inferred_type == "date" and others.inferred_type in ("datetime64", "string"):
        return pd.to_datetime(labels)
    if others.dtype.kind not in "iuf" or labels.inferred_type != "string":
        return labels
    numbers = labels.map(lambda text: int(text) if str(text).strip().isdecimal() else text)
    return numbers if numbers.nunique() == labels.nunique() else labels


def places_among(known: pd.Index, labels: pd.Index) -> np.ndarray:
    """Return each group's position among the known ones, or -1; a label may have several parts."""
    parts = [[own.get_level_values(k) for own in (known, labels)] for k in range(known.nlevels)]
    seen = zip(*(_comparable(a, b) for a, b in parts), strict=True)
    places = {own: k for k, own in enumerate(seen)}
    wanted = zip(*(_comparable(b, a) for a, b in parts), strict=True)
    return np.array([places.get(own, -1) for own in wanted], np.int64)


def rows_of_subjects(table: pd.DataFrame, subject: pd.Index) -> pd.DataFrame:
    """Return each curve's row of a table that is indexed by subject."""
    name = option("table")
    for repeated in table.index[table.index.duplicated()]:
        raise InputError(f"{name} has several rows for subject {repeated}; keep one a subject.")
    keys = pd.Index(table.index.tolist(), tupleize_cols=False)
    rows = _comparable(keys, subject).get_indexer(_comparable(subject, keys))
    absent = subject[rows < 0].unique()
    if (rows < 0).all():
        raise InputError(
            f"No subject is in {name}: the curves have labels like {absent[:1].tolist()} and the "
            f"table like {keys[:1].tolist()}; spell them alike, or choose the column with "
            f"{keyword('on')}."
        )
    if len(absent):
        warn(f"{len(absent)} subjects, such as {absent[0]}, are not in the table of covariates.")
    return table.reset_index(drop=True).reindex(rows).reset_index(drop=True)


def new_columns(added: pd.DataFrame, present: pd.DataFrame) -> pd.DataFrame:
    """Leave out the columns that the curves have already; refuse any that say something else."""
    shared = list(added.columns.intersection(present.columns))
    differing = []
    for name in shared:
        new, old = (table[name].astype(object).dropna() for table in (added, present))
        differing += [] if new.equals(old) else [name]
    if differing:
        raise InputError(
            f"The curves already have {differing}, with other values; drop or rename them in "
            f"{option('table')}."
        )
    return added.drop(columns=shared)


def aligned_flags(curves: LabelledCells, flags: LabelledCells) -> np.ndarray:
    """Return the flags in the curves' row order; a missing flag counts as set."""
    where = option("where")
    if not same_grid(curves.grid, flags.grid):
        raise InputError(f"{where} is on another grid than the curves; coarsen both alike.")
    position = {key: row for row, key in enumerate(zip(flags.subject, flags.visit, strict=True))}
    keys = list(zip(curves.subject, curves.visit, strict=True))
    for subject, visit in (key for key in keys if key not in position):
        raise InputError(f"{where} has no curve for subject {subject}, visit {visit}; add it.")
    return np.nan_to_num(flags.values[[position[key] for key in keys]], nan=1)
