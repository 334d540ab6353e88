"""The two edges of an interval."""

from typing import Any, NamedTuple


class Bands(NamedTuple):
    """Lower and upper limits, each shaped and labelled like the estimate they surround."""

    lower: Any
    upper: Any
