"""What the caller said about a table."""

import codecs
from dataclasses import dataclass
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

from gmfpca.arguments import one_of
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
            codecs.lookup("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError) as error:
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
        given = {role: getattr(self, role) for role in ("trials", "exposure", "wear")}
        return {r: n for r, n in given.items() if n is not None and r not in self.constants}

    @property
    def constants(self) -> dict[str, float]:
        """The trials or exposure given as one number."""
        given = {"trials": self.trials, "exposure": self.exposure}
        return {role: float(n) for role, n in given.items() if isinstance(n, Real)}

    @property
    def labels(self) -> list[Any]:
        """The names given for the subject and the visit."""
        return [*listed(self.subject), *listed(self.visit)]
