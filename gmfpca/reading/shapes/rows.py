"""A table's rows sorted into roles, and the rows of several files put together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column, matching
from gmfpca.data.checks import missing_labels
from gmfpca.errors import InputError, warn
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.precision import stored_as
from gmfpca.reading import cells
from gmfpca.reading.options import Options, listed
from gmfpca.reading.tables.layout import ROW_NAMES
from gmfpca.spelling import keyword

_WEAR_WORDS = {
    **dict.fromkeys(["w", "wear", "worn", "yes", "y"], 1.0),
    **dict.fromkeys(["nw", "nonwear", "non-wear", "not worn", "no", "n"], 0.0),
}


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

    def place(self, row: Any) -> str:
        """Say which file and line a row came from."""
        for name, index in self.origins:
            if row < len(index):
                where = cells.place(pd.DataFrame(index=index), row)
                return f"{where} of {name}" if name else where
            row -= len(index)
        raise IndexError(row)


def holds_in_float32(values: np.ndarray) -> bool:
    """Tell whether float32 loses nothing of a matrix."""
    if values.dtype == np.float32:
        return True
    with np.errstate(over="ignore"):
        parts = (values[rows] for rows in row_slices(*values.shape))
        return all(np.array_equal(p.astype(np.float32), p, equal_nan=True) for p in parts)


def matrix(
    frame: pd.DataFrame, names: list[Any], decimal: str, words: dict | None = None
) -> np.ndarray:
    """Return columns as a new matrix: float64, or float32 if it is large and that is exact."""
    positions = frame.columns.get_indexer(names)
    numeric = np.array([dtype.kind in "biuf" for dtype in frame.dtypes])[positions]
    shape = (len(frame), len(names))
    values = np.zeros(shape, stored_as(shape[0] * shape[1]))

    def store(rows: slice, columns: Any, part: np.ndarray) -> None:
        nonlocal values
        if values.dtype == np.float32 and not holds_in_float32(part):
            values = values.astype(float)
        values[rows, columns] = part

    for at in np.flatnonzero(~numeric):
        column = frame.iloc[:, positions[at]]
        store(slice(None), [at], cells.to_numbers(column, decimal, words)[:, None])
    for rows in row_slices(len(frame), len(names)):
        part = frame.iloc[rows].iloc[:, positions[numeric]].to_numpy(float, na_value=np.nan)
        store(rows, slice(None) if numeric.all() else numeric, part)
    for rows in row_slices(*values.shape):
        for row, at in np.argwhere(np.isinf(values[rows]))[:1]:
            raise InputError(
                f"Column {names[at]!r} is infinite in {cells.place(frame, rows.start + row)}; "
                "correct it, or leave it empty if it is missing."
            )
    return values


def _worn(frame: pd.DataFrame, names: list[Any], decimal: str) -> np.ndarray:
    """Return where the wear flags say that the device was worn; a missing flag does not."""
    flags = matrix(frame, names, decimal, _WEAR_WORDS)
    for row, at in np.argwhere((flags != 0) & (flags != 1) & ~np.isnan(flags))[:1]:
        raise InputError(
            f"The wear column {names[at]!r} has {flags[row, at]:g} in {cells.place(frame, row)}; "
            "give 1 or TRUE where the device was worn and 0 or FALSE where it was not."
        )
    return flags == 1


def measurements(
    frame: pd.DataFrame, run: list[Any], beside: dict[str, Any], decimal: str, options: Options
) -> dict[str, np.ndarray]:
    """Return the values, missing where the device was not worn, with their trials or exposure."""
    numbers = {"values": matrix(frame, run, decimal)}
    for role, chosen in beside.items():
        if role == "wear":
            np.copyto(numbers["values"], np.nan, where=~_worn(frame, chosen, decimal))
        else:
            numbers[role] = matrix(frame, chosen, decimal)
    return numbers | {role: np.full((len(frame), 1), n) for role, n in options.constants.items()}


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
    for part in parts:
        shapes = [(p.kind, p.subject.shape[1], p.visit.shape[1]) for p in (first, part)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"{first.origins[0][0]} ({first.kind}) and {part.origins[0][0]} ({part.kind}) "
                "are laid out differently; read each kind of file on its own."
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
