"""How a message names an option: as Python's argument or, on the command line, as its flag."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_NO_VALUE = object()
_flags: Mapping[str, str] | None = None  # not a context variable, which threads would not see


@contextmanager
def as_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Word messages for the command line, whose flag for each argument's name is given."""
    global _flags
    before, _flags = _flags, flags
    try:
        yield
    finally:
        _flags = before


def either(in_python: str, on_the_command_line: str) -> str:
    """Choose between two wordings."""
    return in_python if _flags is None else on_the_command_line


def keyword(name: str) -> str:
    """Spell an option that the user is asked to give: ``subject=`` or ``--subject``."""
    return (_flags or {}).get(name, f"{name}=")


def option(name: str, value: Any = _NO_VALUE) -> str:
    """Spell an option with its value, if any: ``bin_width=30`` or ``--bin-width 30``."""
    if _flags is None or name not in _flags:
        return name if value is _NO_VALUE else f"{name}={value!r}"
    if value is _NO_VALUE or value is True:
        return _flags[name]
    if value is False:
        return _flags[name].replace("--", "--no-", 1)
    values = value if isinstance(value, list | tuple) else [value]
    return " ".join([_flags[name], *(shlex.quote(str(each)) for each in values)])
