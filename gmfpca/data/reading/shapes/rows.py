"""A table's rows sorted into roles, and the rows of several files put together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column, matching
from gmfpca.data.checks import missing_labels
from gmfpca.data.classes import Unordered, renumbered
from gmfpca.data.reading import cells
from gmfpca.data.reading.options import Options, listed
from gmfpca.data.reading.tables.layout import ROW_NAMES
from gmfpca.data.rounding import DOUBLE
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword


@dataclass(frozen=True)
class Rows:
    """Curves of a wide table, or records of a long one."""

    subject: pd.DataFrame
    visit: pd.DataFrame  # without columns if no visit is named
    covariates: pd.DataFrame
    numbers: dict[str, np.ndarray]  # values, and trials or exposure: rows x columns
    kind: str  # "wide", or what a long table's time is: "numbers", "clock times", "timestamps"
    time: np.ndarray  # of each column if wide, else of each row; timestamps in microseconds
    origins: list[tuple[str, pd.Index]]  # each file's name and its rows' lines
    time_of_day: bool | None = None
    offset: np.ndarray | None = None  # of timestamps from UTC, NaN where unknown
    epsilon: float = DOUBLE  # the relative precision of times that are numbers
    n_flagged: int = 0  # values made missing by the export's own flags
    classes: Any = None  # their names, where the values are the codes of classes

    def place(self, row: Any) -> str:
        """Say which file and line a row came from."""
        for name, index in self.origins:
            if row < len(index):
                where = cells.place(pd.DataFrame(index=index), row)
                return f"{where} of {name}" if name else where
            row -= len(index)
        raise IndexError(row)


def label_columns(frame: pd.DataFrame, options: Options) -> tuple[list[Any], list[Any]]:
    """Return the subject's and the visit's columns, refusing missing labels."""
    names = list(frame.columns)
    subject = [find_column(names, name, "subject") for name in listed(options.subject)]
    visit = [find_column(names, name, "visit") for name in listed(options.visit)]
    if len({*subject, *visit}) < len(subject) + len(visit):
        raise InputError(
            f"{keyword('subject')} and {keyword('visit')} name the same column twice; name each "
            "once."
        )
    for name in [*subject, *visit]:
        missing = missing_labels(frame[name])
        if missing.any():
            raise InputError(
                f"The {'subject' if name in subject else 'visit'} label (column {name!r}) is "
                f"missing in {cells.place(frame, missing.argmax())} ({missing.sum()} in all); "
                "fill it in or remove those rows."
            )
    return subject, visit


def other_columns(frame: pd.DataFrame, used: list[Any]) -> pd.DataFrame:
    """Return the columns without a role, leaving out R's row numbers."""
    taken = set(used)
    if ROW_NAMES in frame.columns and frame[ROW_NAMES].dtype.kind == "i":
        taken.add(ROW_NAMES)
    return frame[[name for name in frame.columns if name not in taken]]


def _stack(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables under the first spelling of each name; text in one makes a column text."""
    names: list[Any] = []
    for at, table in enumerate(tables):
        known = [name for name in names if name not in table.columns]
        tables[at] = table.rename(columns={n: m for n in table for m in matching(known, n)[:1]})
        names += [name for name in tables[at].columns if name not in names]
    stacked = pd.concat(tables, ignore_index=True)
    for name in cells.text_columns(stacked):
        if pd.api.types.infer_dtype(stacked[name]).startswith("mixed"):
            stacked[name] = stacked[name].map(
                lambda cell: str(cell).removesuffix(" 00:00:00"), na_action="ignore"
            )
    return stacked


def _on_common_grid(parts: list[Rows]) -> list[Rows]:
    """Pad wide tables whose columns are the first or last few of the longest one's."""
    longest = max(parts, key=lambda part: len(part.time))
    grid, padded = longest.time, []
    for part in parts:
        start = int(np.searchsorted(grid, part.time[0]))
        if not np.array_equal(grid[start : start + len(part.time)], part.time):
            raise InputError(
                f"{part.origins[0][0]} and {longest.origins[0][0]} have different grids; give "
                "all files the same columns, or read them separately."
            )
        if len(part.time) < len(grid):
            warn(f"{part.origins[0][0]} has {len(part.time)} of the {len(grid)} grid points.")
        margins = ((0, 0), (start, len(grid) - start - len(part.time)))
        shape = part.numbers["values"].shape
        numbers = {
            role: np.pad(np.broadcast_to(array, shape), margins, constant_values=np.nan)
            for role, array in part.numbers.items()
        }
        padded.append(replace(part, numbers=numbers, time=grid))
    return padded


def combine(parts: list[Rows]) -> Rows:
    """Put the rows of several files together."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if all(isinstance(part.classes, Unordered) for part in parts):  # a file may lack some words
        names = Unordered(sorted({name for part in parts for name in part.classes}))
        codes = ({"values": renumbered(p.numbers["values"], p.classes, names)} for p in parts)
        pairs = zip(parts, codes, strict=True)
        parts = [replace(part, numbers=part.numbers | own, classes=names) for part, own in pairs]
        first = parts[0]
    for part in parts:
        shapes = [(p.kind, p.subject.shape[1], p.visit.shape[1]) for p in (first, part)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"{first.origins[0][0]} ({first.kind}) and {part.origins[0][0]} ({part.kind}) "
                "are laid out differently; read each kind of file on its own."
            )
        if part.classes != first.classes:
            raise InputError(
                f"{first.origins[0][0]} and {part.origins[0][0]} have different classes; give "
                "both the same ordered categories."
            )
    wide = first.kind == "wide"
    if wide and any(not np.array_equal(part.time, first.time) for part in parts):
        parts = _on_common_grid(parts)
    offsets = [np.full(len(p.time), np.nan) if p.offset is None else p.offset for p in parts]
    return replace(
        first,
        subject=_stack([p.subject.set_axis(first.subject.columns, axis=1) for p in parts]),
        visit=_stack([p.visit.set_axis(first.visit.columns, axis=1) for p in parts]),
        covariates=_stack([part.covariates for part in parts]),
        numbers={role: np.concatenate([p.numbers[role] for p in parts]) for role in first.numbers},
        time=parts[0].time if wide else np.concatenate([part.time for part in parts]),
        origins=[origin for part in parts for origin in part.origins],
        offset=np.concatenate(offsets) if any(p.offset is not None for p in parts) else None,
        epsilon=max(part.epsilon for part in parts),
        n_flagged=sum(part.n_flagged for part in parts),
    )


def group_codes(*labels: pd.DataFrame) -> np.ndarray:
    """Return a code for each distinct row of labels, in order of first appearance."""
    codes = np.zeros(len(labels[0]), np.int64)
    for _, column in (item for table in labels for item in table.items()):
        own, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def describe(rows: Rows, row: int) -> str:
    """Name the subject and visit of a row."""
    named = {"subject": rows.subject, "visit": rows.visit}
    return ", ".join(
        f"{role} {'/'.join(str(column.iloc[row]) for _, column in table.items())}"
        for role, table in named.items()
        if table.shape[1]
    )
