"""From curves to a row for each subject: its follow-up and covariates."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError
from gmfpca.spelling import option


def _one_each(values: pd.Series, owner: pd.Index, name: str) -> pd.Series:
    """Return each owner's one known value, in order of first appearance."""
    codes, labels = owner.factorize()
    grouped = values.reset_index(drop=True).groupby(codes)
    varies = grouped.nunique().to_numpy() > 1
    if varies.any():
        raise InputError(
            f"{name} differs between the rows of subject {labels[varies.argmax()]}; the model "
            "needs one value for each subject, such as the first or the mean."
        )
    return grouped.first().set_axis(labels)


def subject_table(curves: Curves, columns: Iterable[str]) -> pd.DataFrame:
    """Return those of the named columns that the curves have, a row for each subject."""
    table = curves.table.rename(columns=str)
    named = [name for name in dict.fromkeys(columns) if name in table.columns]
    single = {name: _one_each(table[name], curves.subject, repr(name)).array for name in named}
    return pd.DataFrame(single, index=curves.subject.unique())


def _by_label(given: pd.Series, curves: Curves, name: str) -> pd.Series | None:
    """Align a Series on the subjects; return None if its index only numbers its rows."""
    subjects, index = curves.subject.unique(), given.index.to_flat_index()
    found = subjects.isin(index)
    unnamed = not any(given.index.names)
    numbered = unnamed and isinstance(index, pd.RangeIndex)
    if len(given) == len(curves) > len(subjects) and index.is_unique:
        if unnamed or not found.any():
            return None
    elif numbered and len(given) == len(subjects) and not found.all():
        return None
    # Row numbers can pass for whole-number labels, and would then be matched to the wrong people.
    may_be_rows = unnamed and index.dtype.kind in "iu"
    shuffled = numbered and len(given) == len(curves) and not index.equals(subjects)
    if shuffled or (may_be_rows and not found.all() and (numbered or len(given) == len(subjects))):
        raise InputError(
            f"The index of {name} could hold subjects or row numbers; give "
            f"{name}.rename_axis('subject') to match by label, or {name}.to_numpy() by position."
        )
    if not found.any():
        raise InputError(
            f"No subject is in the index of {name}: the curves have labels like "
            f"{subjects[:1].tolist()} and it has {index[:1].tolist()}; index it by subject, or "
            f"give {name}.to_numpy() to match by position."
        )
    wanted = index.isin(subjects)
    return _one_each(given[wanted], index[wanted], name).reindex(subjects)


def _per_subject(given: Any, curves: Curves, name: str) -> pd.Series:
    subjects = curves.subject.unique()
    if isinstance(given, Hashable) and not pd.api.types.is_list_like(given):
        column = find_column(curves.table.columns, given, name)
        return _one_each(curves.table[column], curves.subject, option(name, given))
    if isinstance(given, dict):
        labels = pd.Index(list(given), name="subject", tupleize_cols=False)
        given = pd.Series(list(given.values()), labels)
    if isinstance(given, pd.Series) and (aligned := _by_label(given, curves, name)) is not None:
        return aligned
    if np.ndim(given) != 1 or len(given) not in (len(subjects), len(curves)):
        raise InputError(
            f"{name} has shape {np.shape(given)}; give a column name, a Series indexed by "
            f"subject, or a value for each of the {len(subjects)} subjects or {len(curves)} curves."
        )
    owner = subjects if len(given) == len(subjects) else curves.subject
    return _one_each(pd.Series(given), owner, name)


def _numbers(values: pd.Series, name: str, wanted: str) -> pd.Series:
    values = values.astype(object) if isinstance(values.dtype, pd.CategoricalDtype) else values
    known = values.dropna().infer_objects()
    if len(known) and not pd.api.types.is_numeric_dtype(known):
        at = pd.to_numeric(known.astype(str), errors="coerce").isna().argmax()
        found = f"{known.iloc[at]!r} (subject {known.index[at]})"
        raise InputError(f"{name} holds values like {found}; give {wanted}.")
    return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), values.index)


def subject_numbers(given: Any, curves: Curves, name: str, wanted: str) -> pd.Series:
    """Return an outcome's number for each subject, NaN where unknown."""
    return _numbers(_per_subject(given, curves, name), name, wanted)


def follow_up(curves: Curves, time: Any, event: Any) -> pd.DataFrame:
    """Return each subject's ``time`` and ``event`` (0 or 1), NaN where unknown."""
    wanted = {
        "time": "the length of follow-up as a finite number, zero or more",
        "event": "1 or True for an event, and 0 or False for censoring",
    }
    time = subject_numbers(time, curves, "time", wanted["time"])
    event = subject_numbers(event, curves, "event", wanted["event"])
    table = pd.DataFrame({"time": time.array, "event": event.array}, curves.subject.unique())
    invalid = {"time": (time < 0) | np.isinf(time), "event": event.notna() & ~event.isin([0, 1])}
    for name, bad in invalid.items():
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{name} is {table[name].iloc[row]:g} for subject {table.index[row]}; give "
                f"{wanted[name]}."
            )
    return table.astype(float)


def check_complete(table: pd.DataFrame, columns: Iterable[str]) -> None:
    """Refuse a table of subjects that lacks one of the columns, or a value in it."""
    for name in columns:
        if name not in table.columns:
            raise InputError(f"The curves lack the covariate {name!r}, which the model uses.")
        missing = table[name].isna().to_numpy()
        if missing.any():
            raise InputError(
                f"{name!r} is missing for {missing.sum()} subjects, first for subject "
                f"{table.index[missing.argmax()]}; fill it in, or select the curves of the other "
                "subjects first with curves[mask]."
            )
