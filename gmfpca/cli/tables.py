"""Results as CSV files that are safe in a spreadsheet and plain for pandas and R."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.files import replacing
from gmfpca.numerics.groups import row_slices
from gmfpca.results.fit import Fit
from gmfpca.results.summary import component_table

# Where a spreadsheet would start a formula; in much of Europe it also splits at semicolons.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=['"\s]*[-=+@])|^(?=[\t\r])""")
_NEGATIVE = re.compile(r"-[1-9]\d*(\.\d+)?")
# Text that a spreadsheet would respell: 007, 16 digits, 1E5, 1.10, 3-12, MAR1.
_RESPELT = re.compile(
    r"0\d+|\d{12,}|\d+e[-+]?\d+|\d*\.\d*0|0\d+\.\d+|\d{1,4}[-/]\d{1,4}|"
    r"(jan|feb|mar|march|apr|may|jun|jul|aug|sep|sept|oct|nov|dec)[- ]?\d{1,4}",
    re.IGNORECASE,
)


def _inert(label: Any) -> Any:
    if not isinstance(label, str) or _NEGATIVE.fullmatch(label):
        return label
    return _FORMULA.sub(lambda match: f"{match[0]}'", label)


def _labels(role: str, columns: pd.DataFrame) -> pd.DataFrame:
    """Return label columns, each with a twin that stays text if a spreadsheet would respell it."""
    table = {}
    for name, column in columns.items():
        title = role if columns.shape[1] == 1 else f"{role}_{name}"
        codes, distinct = column.factorize()
        if distinct.dtype.kind in "fMm":
            table[title] = column.array
            continue
        table[title] = np.array([_inert(label) for label in distinct], object)[codes]
        if any(_RESPELT.fullmatch(str(label)) for label in distinct):
            table[f"{title}_text"] = np.array([_inert(f"'{x}") for x in distinct], object)[codes]
    return pd.DataFrame(table)


def _curve_labels(fit: Fit) -> pd.DataFrame:
    subject, visit = fit.curves.subject_columns, fit.curves.visit_columns
    return pd.concat([_labels("subject", subject), _labels("visit", visit)], axis=1)


def score_table(fit: Fit, name: str) -> pd.DataFrame:
    """Return a level's labels, scores and SDs; a level that the fit lacks has no rows."""
    if name not in fit.levels:
        return _curve_labels(fit).iloc[:0]
    level = fit.levels[name]
    labels = _labels(name, fit.curves.subject_columns) if name == "subject" else _curve_labels(fit)
    parts = (
        labels.iloc[np.unique(level.unit_of_curve, return_index=True)[1]],
        level.scores.add_prefix("score_"),
        level.score_sd.add_prefix("sd_"),
    )
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def eigenfunction_table(fit: Fit) -> pd.DataFrame:
    """Return a row for each grid point and a column for each component."""
    parts = [level.eigenfunctions.add_prefix(f"{name}_") for name, level in fit.levels.items()]
    return pd.concat(parts, axis=1).reset_index()


def eigenvalue_table(fit: Fit) -> pd.DataFrame:
    """Return a row for each component."""
    parts = {name: component_table(level) for name, level in fit.levels.items()}
    table = pd.concat(parts, names=["level"]).reset_index()
    return table.rename(columns={"step 3": "initial_eigenvalue", "SSSOD": "sssod"})


def mean_table(fit: Fit) -> pd.DataFrame:
    """Return the mean, the visit effects and the coefficients over the grid."""
    parts = [fit.mean.to_frame()]
    for prefix, effects in (("visit", fit.visit_effects), ("coefficient", fit.coefficients)):
        if effects is not None:
            labels = (x if isinstance(x, tuple) else (x,) for x in effects.columns)
            parts.append(
                effects.set_axis(["_".join(map(str, (prefix, *x))) for x in labels], axis=1)
            )
    return pd.concat(parts, axis=1).reset_index()


def fitted_tables(fit: Fit, level: float) -> Iterator[pd.DataFrame]:
    """Yield a row for each cell, with its fitted value and interval, some curves at a time."""
    labels, grid = _curve_labels(fit), fit.curves.grid
    for rows in row_slices(len(labels), len(grid)):
        part, (lower, upper) = labels.iloc[rows], fit.intervals(level, rows)
        yield part.loc[part.index.repeat(len(grid))].assign(
            grid=np.tile(grid, len(part)),
            observed=fit.curves.values[rows].ravel(),
            fitted=fit.fitted(rows).ravel().astype(np.float32),
            lower=lower.ravel().astype(np.float32),
            upper=upper.ravel().astype(np.float32),
        )


def write_csv(path: Path, parts: Iterable[pd.DataFrame], fit: Fit | None = None) -> None:
    """Write tables one under another; ``fit`` is the one whose labels they may hold."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        for k, part in enumerate(parts):
            header = [_inert(str(name)) for name in part.columns]
            # Excel reads UTF-8 only after a byte-order mark, which plain ASCII can do without.
            if k == 0 and not _is_ascii(header, fit):
                stream.write("\ufeff")
            part.to_csv(stream, index=False, header=k == 0 and header, lineterminator="\r\n")


def _is_ascii(header: list[str], fit: Fit | None) -> bool:
    labels = [] if fit is None else [*fit.curves.subject.unique(), *fit.curves.visit.unique()]
    return all(str(text).isascii() for text in header + labels)
