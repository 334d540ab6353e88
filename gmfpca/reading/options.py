"""What the caller said about a table."""

import codecs
from dataclasses import dataclass, fields
from typing import Any
from zoneinfo import ZoneInfo

from gmfpca.errors import InputError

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
            raise InputError("Give columns= for a wide table, or time= and value= for a long one.")
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst={self.dayfirst!r} must be True or False.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal={self.decimal!r} must be '.' or ','.")
        if self.separator is not None:
            separator = _SEPARATORS.get(self.separator, self.separator)
            if not isinstance(separator, str) or len(separator.encode()) != 1:
                raise InputError(f"separator={separator!r} must be one character, or 'tab'.")
            if separator in '"\r\n':
                raise InputError(f"separator={separator!r} cannot separate fields; try ','.")
            object.__setattr__(self, "separator", separator)
        try:
            codecs.lookup("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError) as error:
            raise InputError(
                f"encoding={self.encoding!r} is unknown; give a name like 'utf-8' or 'cp1250'."
            ) from error
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError) as error:
            raise InputError(
                f"timezone={self.timezone!r} is unknown; give a name like 'America/New_York'."
            ) from error

    @classmethod
    def for_frame(cls, **given: Any) -> "Options":
        """Build the options that apply to a table already in memory."""
        known = [f.name for f in fields(cls) if f.name not in ("separator", "encoding", "sheet")]
        for name in given:
            if name not in known:
                raise InputError(f"{name}= is not an option here; choose among {', '.join(known)}.")
        return cls(**given)

    @property
    def labels(self) -> list[Any]:
        """The names given for the subject and the visit."""
        return [*listed(self.subject), *listed(self.visit)]
