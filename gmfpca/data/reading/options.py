"""What the caller said about a table."""

import math
import re
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type, one_of
from gmfpca.data.reading.cells import number, tidy
from gmfpca.data.rounding import as_written
from gmfpca.errors import InputError
from gmfpca.spelling import keyword, option

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def listed(names: Any) -> list[Any]:
    """Return no, one or several column names as a list."""
    if names is None:
        return []
    return list(names) if hasattr(names, "__iter__") and not isinstance(names, str) else [names]


@dataclass(frozen=True)
class Options:
    """The arguments of `read_curves`, checked before any file is opened."""

    subject: Any = None
    visit: Any = None
    columns: Any = None
    time: Any = None
    value: Any = None
    trials: Any = None
    exposure: Any = None
    wear: Any = None
    nonwear: Any = None
    missing: Any = None
    step: Any = None
    aggregate: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.columns is not None and not (self.time is None and self.value is None):
            raise InputError(
                f"Give {keyword('columns')} for a wide table, or {keyword('time')} and "
                f"{keyword('value')} for a long one."
            )
        for code in listed(self.missing):
            check_type(
                code, "missing", str | Real, "a code, such as -999 or 'kZ', or a list of them"
            )
        if self.step is not None and not 0 < self.step_length < math.inf:
            raise InputError(
                f"{option('step', self.step)}: give a number above 0, in minutes for times of day, "
                "or a length such as '30s'."
            )
        if self.aggregate is not None:
            one_of(self.aggregate, "aggregate", ("sum", "mean", "mode"))
            if self.step is None:
                raise InputError(f"{keyword('aggregate')} needs {keyword('step')}; give that too.")
        if not self.sums and (self.trials is not None or self.exposure is not None):
            raise InputError(
                "Values with trials or exposure are summed, together with those; leave "
                f"{keyword('aggregate')} out."
            )
        one_of(self.dayfirst, "dayfirst", (True, False, None))
        one_of(self.decimal, "decimal", (".", ",", None))
        if self.separator is not None:
            separator = _SEPARATORS.get(self.separator, self.separator)
            if not isinstance(separator, str) or len(separator.encode()) != 1:
                raise InputError(
                    f"{option('separator', separator)} must be one character, or 'tab'."
                )
            if separator in '"\r\n':
                raise InputError(
                    f"{option('separator', separator)} cannot separate fields; try ','."
                )
            object.__setattr__(self, "separator", separator)
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{option('encoding', self.encoding)} is unknown; give a name like 'utf-8' or "
                "'cp1250'."
            ) from error
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError) as error:
            raise InputError(
                f"{option('timezone', self.timezone)} is unknown; give a name like "
                "'America/New_York'."
            ) from error

    @property
    def beside(self) -> dict[str, Any]:
        """The columns named for what accompanies each value."""
        given = {role: getattr(self, role) for role in ("trials", "exposure", "wear", "nonwear")}
        named = {
            role: name for role, name in given.items() if name is not None and name is not False
        }
        return {role: name for role, name in named.items() if role not in self.constants}

    @property
    def missing_words(self) -> dict[str, float]:
        """The codes for missing, as text in lower case."""
        return {tidy(str(code)).casefold(): math.nan for code in listed(self.missing)}

    @property
    def missing_numbers(self) -> list[float]:
        """The codes for missing that are numbers, however they were spelt."""
        mark = self.decimal or "."
        codes = (number(tidy(c), mark) if isinstance(c, str) else c for c in listed(self.missing))
        return [float(code) for code in codes if code is not None]

    @property
    def sums(self) -> bool:
        """Whether the records of an epoch are counts to add up, rather than levels."""
        return self.aggregate in (None, "sum")

    @property
    def step_has_unit(self) -> bool:
        """Whether ``step`` is a length of time, such as "30s", rather than a number."""
        return isinstance(self.step, str | timedelta | np.timedelta64)

    @property
    def step_length(self) -> float:
        """``step`` in the grid's unit, which for times of day is the minute; NaN if it is none."""
        if not self.step_has_unit:
            is_number = isinstance(self.step, Real) and not isinstance(self.step, bool)
            return as_written(self.step) if is_number else math.nan
        if isinstance(self.step, str) and not re.search("[a-z:]", self.step, re.IGNORECASE):
            return math.nan  # pandas would take a bare number for nanoseconds
        try:
            return pd.Timedelta(self.step) / pd.Timedelta(1, "min")
        except (ValueError, OverflowError):
            return math.nan

    @property
    def constants(self) -> dict[str, float]:
        """The trials or exposure given as one number."""
        given = {"trials": self.trials, "exposure": self.exposure}
        return {role: float(n) for role, n in given.items() if isinstance(n, Real)}

    @property
    def labels(self) -> list[Any]:
        """The names given for the subject and the visit."""
        return [*listed(self.subject), *listed(self.visit)]

    @property
    def named(self) -> list[Any]:
        """The names given for the labels, the time and the value."""
        return [*self.labels, *listed(self.time), *listed(self.value)]
