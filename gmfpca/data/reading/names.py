"""Finding columns by name, and reading a grid from the names of a wide table."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gmfpca.arguments import find_column, folded, matching, preview
from gmfpca.data.reading.dates import MINUTE, clock
from gmfpca.data.reading.options import Options, listed
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword, option

_NUMBERED = re.compile(r"(.*?)(-?\d+(?:[.,]\d+)?(?:e[-+]\d+)?)(\D*)")
_CLOCKED = re.compile(r"(\D*)(\d\d?:\d\d.*)")
_SURE_RUN = 24  # columns, a day's hours: a longer run is no list of covariates
FEW = 12  # columns, which may as well be a questionnaire's items
_USUAL_PREFIX = re.compile(r"(t|time|min|minute|x|y|v|)[ ._]?")


def _split(name: Any) -> tuple[tuple[str, str], str] | None:
    """Split a name into its family (what precedes and follows the number) and the number."""
    text = unicodedata.normalize("NFKC", folded(name))
    match = _CLOCKED.fullmatch(text)
    if match and clock(match[2]) is not None:
        return (match[1], ":"), match[2]
    match = _NUMBERED.fullmatch(text)
    return ((match[1], match[3]), match[2]) if match else None


def _families(names: Sequence[Any]) -> list[tuple[str, list[Any]]]:
    """Return each prefix with the names that differ only in their number, longest first."""
    families = defaultdict(list)
    for name in names:
        parts = _split(name)
        if parts:
            families[parts[0]].append(name)
    return sorted(((key[0], run) for key, run in families.items()), key=lambda f: -len(f[1]))


def _numbers_in(run: list[Any]) -> list[str]:
    return [parts[1] for parts in map(_split, run) if parts]


def select(names: Sequence[Any], wanted: Any, role: str) -> list[Any]:
    """Return the columns meant by a list of names, ``"FIRST:LAST"``, or the prefix of a run."""
    given = listed(wanted)
    if len(given) == 1 and isinstance(given[0], str) and not matching(names, given[0]):
        text = given[0]
        cuts = [(text[:at], text[at + 1 :]) for at, mark in enumerate(text) if mark == ":"]
        for cut in cuts:  # clock times have colons of their own
            if len(cuts) == 1 or all(matching(names, end) for end in cut):
                first, last = sorted(names.index(find_column(names, end, role)) for end in cut)
                return list(names[first : last + 1])
        key = folded(text).rstrip("._ ")
        runs = [run for prefix, run in _families(names) if prefix.rstrip("._ ") == key]
        matrix = [name for name in names if folded(name).startswith(f"{key}.")]
        if runs or matrix:
            return runs[0] if runs else matrix
    exact = {name: name for name in names}
    chosen = [exact[name] if name in exact else find_column(names, name, role) for name in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{keyword(role)} must name one column or more, each once.")
    return chosen


def _may_be_grid(prefix: str, run: list[Any]) -> bool:
    """Rule out a few unevenly numbered names, such as the items of a questionnaire."""
    if len(run) < 2 or len(run) > FEW or _USUAL_PREFIX.fullmatch(prefix):
        return len(run) > 1
    points, is_clock = _positions(prefix, _numbers_in(run))
    return is_clock or _is_even(points)


def has_long_run(names: Sequence[Any]) -> bool:
    """Tell whether more names are numbered alike than a device has axes."""
    return any(len(run) > 3 for _, run in _families(names))


def prefix_of(run: list[Any]) -> str:
    """Return what precedes the number in the names of a run."""
    return _families(run[:1])[0][0]


def grid_run(names: Sequence[Any]) -> list[Any]:
    """Return the run of columns named like a grid, refusing to choose between rivals."""
    families = [(prefix, run) for prefix, run in _families(names) if _may_be_grid(prefix, run)]
    prefix, run = families[0] if families else ("", [])
    usual = _USUAL_PREFIX.fullmatch(prefix)
    if not run:
        raise InputError(
            "No run of columns is named like a grid (t0001, MIN1, Y.1, 0.25, 08:30). For a wide "
            f"table give {option('columns', 'FIRST:LAST')}; for a long one give {keyword('time')} "
            f"and {keyword('value')}. The columns are {preview(names)}."
        )
    for other_prefix, other in families[1:]:
        other_usual = _USUAL_PREFIX.fullmatch(other_prefix)
        as_long = len(other) == len(run) or len(other) > max(len(run) / 2, 6)
        if as_long or (other_usual and not usual and len(other) > 2 and len(run) <= FEW):
            raise InputError(
                "Two runs of columns are named like a grid; choose with "
                + " or ".join(option("columns", f"{each[0]}:{each[-1]}") for each in (run, other))
            )
    members = set(run)
    between = [n for n in names[names.index(run[0]) : names.index(run[-1])] if n not in members]
    if between:
        warn(
            f"The curve's columns, {run[0]!r} to {run[-1]!r}, are interrupted by "
            f"{preview(between)}, taken as covariates; give {keyword('columns')} if that is wrong."
        )
    return run


def _is_even(points: np.ndarray) -> bool:
    steps = np.diff(np.sort(points))
    return len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)


def _positions(prefix: str, texts: list[str]) -> tuple[np.ndarray, bool]:
    """Return what the numbers in a family's names mean, and whether they are clock times."""
    if ":" in texts[0]:
        minutes = np.array([clock(text) for text in texts], float) / MINUTE
        falls = np.flatnonzero(np.diff(minutes) < 0)
        if len(falls) == 1 and minutes[-1] <= minutes[0] and minutes[falls[0]] >= 720:
            minutes[falls[0] + 1 :] += 1440  # the curve runs through midnight
        return minutes, True
    if prefix[-1:].isalpha() and all(text.startswith("-") for text in texts):
        texts = [text[1:] for text in texts]  # min-1, min-2: a hyphen, not a sign
    stem = texts[0].partition(".")[0]
    counted = {f"{stem}.{k + 1}" for k in range(len(texts))}
    if prefix and set(texts) == counted and (stem != "0" or len(texts) > 9):
        texts = [text.partition(".")[2] for text in texts]  # the matrix Y1 gives Y1.1, Y1.2
    points = np.array([float(text.replace(",", ".")) for text in texts])
    if all(re.fullmatch(r"([01]\d|2[0-4])[.]?[0-5]\d", text) for text in texts):
        minutes = np.array([int(text[:2]) * 60.0 + int(text[-2:]) for text in texts])
        if _is_even(minutes) and not _is_even(points):  # t0830, or R's X08.30
            return minutes, True
    return points, False


def tidy_grid(points: np.ndarray) -> np.ndarray:
    """Return whole numbers as integers."""
    return points.astype(np.int64) if ((points % 1 == 0) & (abs(points) < 2**53)).all() else points


def grid_of(run: list[Any]) -> tuple[np.ndarray, bool]:
    """Return each column's grid point (0, 1, ... if the names tell none), and if it is a time."""
    families = _families(run)
    if not families or len(families[0][1]) < len(run):
        return np.arange(len(run)), False
    points, is_clock = _positions(families[0][0], _numbers_in(run))
    order = np.argsort(points, kind="stable")
    for at in np.flatnonzero(np.diff(points[order]) == 0):
        raise InputError(
            f"Columns {run[order[at]]!r} and {run[order[at + 1]]!r} name the same grid point; "
            f"rename one, or leave it out with {keyword('columns')}."
        )
    return tidy_grid(points), is_clock


def measured(names: list[Any], options: Options) -> list[Any]:
    """Name the columns sure to hold measurements, which need no cell-by-cell reading."""
    if options.value is not None:
        return matching(names, options.value)[:1]
    labels = {folded(name) for name in options.labels}
    runs = [run for _, run in _families(names) if len(run) >= _SURE_RUN]
    return [name for run in runs for name in run if folded(name) not in labels]
