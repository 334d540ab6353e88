"""Where the table is in a text file: its separator, its header and what stands above it."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from gmfpca.arguments import folded
from gmfpca.data.reading.cells import MISSING, NONE, is_number, likely_decimal, number
from gmfpca.data.reading.dates import clock, is_date
from gmfpca.data.reading.devices import actilife_header as actilife
from gmfpca.data.reading.options import Options
from gmfpca.errors import InputError
from gmfpca.spelling import keyword

ROW_NAMES = "rownames"
UNNAMED = "unnamed column "
_ROWS_SEEN = 50  # from which a column's kind is judged
_HEADER_ROWS = 10  # at most; Actical's header has a row for each level of intensity
_KNOWN_NAMES = {"activityminute", "activityhour", "paxinten"}


@dataclass(frozen=True)
class Layout:
    """How to parse the lines of a file."""

    separator: str
    names: list[str]
    first_row: int  # the number of lines above the data
    preamble: str  # the text above the header
    decimal: str | None  # None while no number has proved it


def split(line: str, separator: str) -> list[str]:
    """Return a line's fields, trimmed."""
    try:
        fields = next(csv.reader([line.strip(" \n")], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(
            f"A line cannot be split ({error}); check {keyword('separator')}."
        ) from error
    return [field.strip() for field in fields]


def _separator(lines: list[str]) -> str:
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0].rstrip("\n"), re.IGNORECASE)
    if declared:
        return declared[1]
    plain = [re.sub(r'"[^"]*"', "x", line) for line in lines if line.strip()]
    body = plain[min(len(plain) // 2, max(len(plain) - 3, 0)) :]
    # The separator splits most lines alike. Commas lose ties, being decimal marks too.
    support = {
        mark: max(Counter(line.count(mark) for line in plain if mark in line).values())
        for mark in "\t;|,"
        if sum(mark in line for line in body) > len(body) / 2
    }
    if support:
        return max(support, key=support.__getitem__)
    if any("," in line for line in body):
        return ","
    return " " if all(len(line.split()) > 1 for line in body) else ","


def _is_datum(cell: str) -> bool:
    return cell in MISSING or is_number(cell) or is_date(cell) or cell in ("TRUE", "FALSE", NONE)


def _header_row(rows: list[list[str]], options: Options) -> int:
    """Find the column names: the row with those the user gave, else the fullest row of words."""
    cells = [[cell for cell in row if cell] for row in rows]
    width = max(map(len, cells))
    wanted = set(map(folded, options.named))
    candidates = [
        at
        for at, row in enumerate(cells)
        if len(row) >= min(width, 2)
        and not (len(row) <= 2 and row[0].endswith(":"))
        and not (row[0].startswith("# ") and len(row) < width)
    ]
    named = [at for at in candidates if wanted and wanted <= set(map(folded, cells[at]))]
    named = named or [at for at in candidates if _KNOWN_NAMES & set(map(folded, cells[at]))]
    if named:
        return next((at for at in named if len(cells[at]) > width / 2), named[0])
    best = None
    for at in (at for at in candidates if len(cells[at]) > width / 2):
        if not any(map(_is_datum, cells[at])):
            # The corner above row names is empty, or absent, in a complete header.
            if best is None or len(cells[at]) > len(cells[best]) + (not rows[best][0]):
                best = at
        elif len(rows[at]) >= width or width > 3:
            return at if best is None else best
    return next(iter(candidates), 0) if best is None else best


def _continuation(rows: list[list[str]], options: Options) -> list[list[str]]:
    """Return the rows below a header that carry it on, with units or the rest of the names."""

    def is_datum(cell: str) -> bool:
        return bool(cell) and (_is_datum(cell) or clock(cell) is not None)

    start = next((at for at, row in enumerate(rows[:_HEADER_ROWS]) if any(map(is_datum, row))), 0)
    worded = {at for row in rows[:start] for at, cell in enumerate(row) if cell}
    body = [row for row in rows[start : start + _ROWS_SEEN] if any(row)]
    columns = [[row[at] for row in body if at < len(row) and row[at]] for at in worded]
    # In a wide table, words could be a curve's; but not without a label and above numbers only.
    no_curve = 0 not in worded and all(cells and all(map(is_datum, cells)) for cells in columns)
    no_record = options.time is not None and any(is_date(cell) for row in body for cell in row)
    return rows[:start] if worded and (no_curve or no_record) else []


def _told_apart(names: list[str], below: list[list[str]], options: Options) -> list[str]:
    """Complete repeated names from the rows below or, where they are not wanted, by position."""
    counts, distinct = Counter(names), []
    wanted = set(map(folded, options.named)) if options.value is not None else None
    for at, name in enumerate(names):
        more = [row[at] for row in below if at < len(row) and row[at]][:1]
        if name and not more and wanted and folded(name) not in wanted and not _is_datum(name):
            more = [f"(column {at + 1})"]
        distinct.append(" ".join([name, *more]).strip() if counts[name] > 1 else name)
    return distinct


def _check_header(names: list[str], line: int) -> None:
    numbers = [name for name in names if is_number(name)]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    timed = any(is_date(name) and clock(name.split(" ", 1)[-1]) is not None for name in names)
    steps = np.diff([number(name, ".") or number(name, ",") or 0 for name in numbers])
    disordered = all(map(_is_datum, names)) and not ((steps > 0).all() or (steps < 0).all())
    if timed or disordered or (repeated and repeated[0] in numbers):
        raise InputError(
            f"Line {line} should name the columns but holds data ({', '.join(names[:4])}); add "
            "a header such as id,day,t1,t2."
        )
    if repeated:
        raise InputError(f"Two columns are named {repeated[0]!r} in line {line}; rename one.")


def find_layout(lines: list[str], options: Options) -> Layout:
    """Work out the layout from the first lines of a file."""
    if not any(line.strip() for line in lines):
        raise InputError("The file is empty; export it again.")
    block = actilife.header_length(lines)
    separator = options.separator or _separator(lines[block:] or lines)
    rows = [split(line, separator) if line.strip() else [] for line in lines]
    if not any(map(any, rows[block:])):
        raise InputError("The file has no rows of data; export it again.")
    header = block + _header_row(rows[block:], options)
    preamble = "".join(lines[:header])
    if block:
        filled = [at for at in range(block, len(rows)) if any(rows[at])]
        named = (at for at in filled if {"axis1", "activity"} & set(map(folded, rows[at])))
        header = next(named, filled[0])
    if block and any(map(_is_datum, filter(None, rows[header]))):
        names, first_row = actilife.column_names(preamble, rows[header]), header
    else:
        below = _continuation(rows[header + 1 :], options)
        names, first_row = _told_apart(rows[header], below, options), header + 1 + len(below)
        _check_header(names, header + 1)
    body = [row for row in rows[first_row:] if any(row)]
    if body and all(len(row) == len(names) + 1 for row in body) and any(row[-1] for row in body):
        # R's write.table leaves out the corner above its row names, which it quotes.
        starts = [line.lstrip()[:1] for line in lines[first_row:] if line.strip()]
        counted = [row[0] for row in body] == [str(k + 1) for k in range(len(body))]
        if (set(starts) == {'"'} and len({row[0] for row in body}) == len(body)) or (
            counted and separator != ","
        ):
            names = ["", *names]
    if names[0] in ("", "Unnamed: 0", "...1") and ROW_NAMES not in names:
        names[0] = ROW_NAMES
    names = [name or f"{UNNAMED}{at + 1}" for at, name in enumerate(names)]
    labels = set(map(folded, options.labels))  # a session 1.1 proves nothing about numbers
    columns = zip(names, zip(*body[:_ROWS_SEEN], strict=False), strict=False)
    proven = likely_decimal([cells for n, cells in columns if folded(n) not in labels], separator)
    return Layout(separator, names, first_row, preamble, options.decimal or proven)
