"""Several outcomes' curves, matched by subject and visit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type
from gmfpca.data.curves import Curves
from gmfpca.data.preparation import unbroadcast
from gmfpca.errors import InputError

_STRAYS_SHOWN = 10


def check_outcomes(curves: Mapping[Any, Any]) -> None:
    """Refuse anything but `Curves` under names."""
    if not curves:
        raise InputError("The dict of outcomes is empty; give {name: Curves, ...}.")
    for name, own in curves.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"Outcomes are named by text, such as 'steps'; one is named {name!r}.")
        check_type(own, f"curves[{name!r}]", Curves, "gmfpca.Curves")


def _check_subjects(curves: Mapping[str, Curves]) -> None:
    everyone = dict.fromkeys(label for own in curves.values() for label in own.subject.unique())
    lacks = []
    for name, own in curves.items():
        present = set(own.subject.unique())
        if strays := [label for label in everyone if label not in present]:
            shown = pd.Index(strays[:_STRAYS_SHOWN], tupleize_cols=False).tolist()
            more = len(strays) - len(shown)
            lacks.append(f"{name!r} lacks {shown}{f' and {more:,} more' if more else ''}")
    if lacks:
        raise InputError(
            f"The outcomes' subjects do not match: {'; '.join(lacks)}. Spell the labels alike, "
            "leave those subjects out, or give each a curve of missing values."
        )


def matched(curves: Mapping[str, Curves]) -> dict[str, Curves]:
    """Give every outcome the same curves in the same order; one that it lacks is all missing.

    The first outcome's curves come first. Covariates that an outcome lacks come from the others.
    """
    check_outcomes(curves)
    _check_subjects(curves)
    position: dict[tuple, int] = {}
    places = [
        np.array([position.setdefault(key, len(position)) for key in zip(own.subject, own.visit)])  # noqa: B905
        for own in curves.values()
    ]
    outcomes_at = np.bincount(np.concatenate(places))
    for (name, own), at in zip(curves.items(), places, strict=True):
        if len(curves) > 1 and outcomes_at[at].max() == 1:
            raise InputError(
                f"No curve of {name!r} has the subject and visit of another outcome's curve; its "
                f"visits are like {own.visit[:2].tolist()}. Label the visits alike."
            )
    every = list(zip(curves.values(), places, strict=True))
    first = every[0][0]
    labels: dict[str, Any] = {}
    for role in ("subject", "visit"):
        names = getattr(first, f"{role}_columns").columns
        parts = [getattr(own, f"{role}_columns").set_axis(names, axis=1) for own, _ in every]
        labels[role] = _overlaid(parts, places)
    found = {}
    for k, (name, (own, at)) in enumerate(zip(curves, every, strict=True)):
        order = [every[k], *every[:k], *every[k + 1 :]]
        covariates = _overlaid([one.covariates for one, _ in order], [rows for _, rows in order])
        found[name] = _spread(own, at, labels | {"covariates": covariates})
    return found


def absent(labelled: Curves, like: Curves) -> Curves:
    """Return curves without any value, with the labels of some and on the grid of others."""
    values = np.broadcast_to(np.float32(np.nan), (len(labelled), len(like.grid)))
    cells = {name: getattr(like, name) for name in ("grid", "time_of_day", "classes")}
    labels = labelled.subject_columns, labelled.visit_columns
    return Curves(values, *labels, covariates=labelled.covariates, **cells)


def check_offset_rows(offset: Any, given: Curves, found: Curves) -> None:
    """Refuse an array of offsets for curves that the matching has moved."""
    same = given.subject.equals(found.subject) and given.visit.equals(found.visit)
    if not (offset is None or isinstance(offset, str) or same):
        raise InputError(
            "An array of offsets needs the outcomes to hold the same curves in the same order; "
            "arrange them so, or name a covariate."
        )


def _overlaid(tables: list[pd.DataFrame], places: list[np.ndarray]) -> pd.DataFrame:
    """Return a row for each place; each cell is from the first table that has a value for it."""
    rows, columns = pd.RangeIndex(max(map(np.max, places)) + 1), {}
    for name in dict.fromkeys(name for table in tables for name in table.columns):
        pairs = zip(tables, places, strict=True)
        parts = [table[name].set_axis(at) for table, at in pairs if name in table.columns]
        column = parts[0].dropna()
        for part in (own.dropna() for own in parts[1:]):
            if len(added := part[~part.index.isin(column.index)]):
                column = pd.concat([column, added]) if len(column) else added
        columns[name] = column.reindex(rows)
    return pd.DataFrame(columns, rows)


def _spread(curves: Curves, at: np.ndarray, labels: dict[str, Any]) -> Curves:
    """Move the curves to those rows among all outcomes' labels."""
    count, cells = len(labels["subject"]), {}
    for name in ("values", "trials", "exposure"):
        own = getattr(curves, name)
        if own is None or np.array_equal(at, range(count)):
            continue
        if name != "values" and len(unbroadcast(own)) == 1:
            cells[name] = own[:1]
            continue
        kind = own.dtype if len(at) == count else np.result_type(own.dtype, np.float32)
        cells[name] = np.full((count, own.shape[1]), 0 if len(at) == count else np.nan, kind)
        cells[name][at] = own
    return curves._after("match", "Matched with the other outcomes", **labels, **cells)
