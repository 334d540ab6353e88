"""Delimited text, read a block at a time so that a large matrix is never held as float64."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice, repeat
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from gmfpca.arguments import folded
from gmfpca.data.reading.cells import MISSING
from gmfpca.data.reading.names import measured
from gmfpca.data.reading.options import Options, listed
from gmfpca.data.reading.paths import open_bytes
from gmfpca.data.reading.shapes.measurements import holds_in_float32
from gmfpca.data.reading.tables.layout import Layout, find_layout
from gmfpca.data.reading.tables.whole_numbers import split_off_numbers
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword, option

BLOCK_CHARACTERS = 1 << 23  # parsed at once: enough for pandas' speed, little memory
_HEAD_LINES, _HEAD_CHARACTERS = 200, 1 << 17  # in which the header is looked for
_MANY_CELLS = 1 << 16  # in a block, for float32 and compiled code to pay
_WIDE = 50  # measurements in a line, for splitting each line in Python to pay
_START_BYTES = 512  # enough to tell an encoding or a format
# Before version 3.1, pandas' default parser can be off in the last digit.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_NOT_WESTERN = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80|[\x80-\xff]{4}")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _evident_encoding(start: bytes, given: str | None) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is None:
        for half, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
            if half.count(0) > 0.8 * len(half) and start.count(0) <= len(start) / 2:
                return encoding
    return given


def plain_lines(path: Path, options: Options, only_start: bool = False) -> list[str]:
    """Return the lines of a format whose data are ASCII, so that any code page will do."""
    with open_bytes(path) as stream:
        content = stream.read(_START_BYTES if only_start else -1)
    encoding = _evident_encoding(content[:_START_BYTES], options.encoding) or "utf-8"
    text = content.decode(encoding, "replace").rstrip("\x1a")  # the end of a file under DOS
    return re.split(r"\r*\n|\r", text)


def _may_be_western(path: Path) -> bool:
    """Rule out Windows-1252 for text with UTF-8 in it, or with whole words beyond ASCII."""
    with open_bytes(path) as stream:
        while block := stream.read(BLOCK_CHARACTERS):
            if not block.isascii() and _NOT_WESTERN.search(block):
                return False
    return True


def _require_text(text: str) -> None:
    if "\0" in text:
        raise InputError(
            "The file is damaged, or is not text in the expected encoding; give "
            f"{keyword('encoding')}, or export it as CSV, Parquet, Excel, SAS, SPSS, Stata or R "
            "data."
        )


def _head(stream: IO[str]) -> list[str]:
    lines = list(islice(stream, 12))
    lines += stream.readlines(_HEAD_CHARACTERS)
    _require_text("".join(lines))
    return lines


def _blocks(start: list[str], stream: IO[str]) -> Iterator[list[str]]:
    """Yield the lines in blocks that never end inside a quoted field."""
    lines = start + stream.readlines(BLOCK_CHARACTERS)
    while lines:
        open_quote = sum(map(str.count, lines, repeat('"'))) % 2
        for line in islice(stream, 1000) if open_quote else ():
            lines.append(line)
            if line.count('"') % 2:
                break
        yield lines
        lines = stream.readlines(BLOCK_CHARACTERS)


def _check_rows(lines: list[str], first: int, layout: Layout) -> tuple[np.ndarray, list[int]]:
    """Return each row's line number and those of short rows, which pandas pads in silence."""
    width, separator = len(layout.names), layout.separator
    counts = np.fromiter(map(str.count, lines, repeat(separator)), int, len(lines))
    if (counts == width - 1).all() and not any(map(str.__contains__, lines, repeat('"'))):
        return first + np.arange(len(lines)), []
    numbers, short, line = [], [], first
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        if any(field.strip() for field in row[width:]):
            raise InputError(
                f"Line {line} has {len(row)} fields but the header has {width}; put quotes around "
                f"cells that contain {separator!r}, name every column, or set "
                f"{keyword('separator')}."
            )
        if len(row) < width and any(field.strip() for field in row):
            short.append(line)
        numbers.append(line)
        line = first + reader.line_num
    return np.array(numbers), short


def _by_pandas(lines: list[str], names: list, layout: Layout, numeric: set[str]) -> pd.DataFrame:
    text = "".join(chain([layout.separator.join(map(str, range(len(names)))), "\n"], lines))
    _require_text(text)
    # Until a number proves the decimal mark, cells with a mark stay text and are settled later.
    decimal = layout.decimal or ("." if layout.separator == "," else "\x01")
    block = pd.read_csv(
        io.BytesIO(text.encode()),
        sep=layout.separator,
        usecols=range(len(names)),
        index_col=False,
        dtype={str(at): object for at, name in enumerate(names) if name not in numeric},
        na_values=sorted(MISSING),
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        decimal=decimal,
        low_memory=False,
        **_EXACT_FLOATS,
    )
    block.columns = pd.Index(names, dtype=object)
    parsed = np.array([dtype.kind in "biuf" for dtype in block.dtypes])
    numbers = block.loc[:, parsed].to_numpy(float)
    if numbers.size > _MANY_CELLS and holds_in_float32(numbers):
        numbers = numbers.astype(np.float32)
    matrix = pd.DataFrame(numbers, columns=block.columns[parsed], copy=False)
    return pd.concat([block.loc[:, ~parsed], matrix], axis=1)[names]


def _parse(lines: list[str], layout: Layout, numeric: set[str]) -> pd.DataFrame:
    """Parse a block: measurements as numbers where they all are, every other cell as text."""
    names = layout.names
    n_labels = max((at + 1 for at, name in enumerate(names) if name not in numeric), default=0)
    n_numbers, split = len(names) - n_labels, None
    large = n_numbers >= _WIDE and n_numbers * len(lines) > _MANY_CELLS
    if large and n_labels and layout.separator != " ":  # a run of spaces is one separator
        split = split_off_numbers(lines, layout.separator, n_labels, n_numbers)
    if split is None:
        return _by_pandas(lines, names, layout, numeric)
    matrix = pd.DataFrame(split[1], columns=pd.Index(names[n_labels:], dtype=object), copy=False)
    return pd.concat([_by_pandas(split[0], names[:n_labels], layout, numeric), matrix], axis=1)


def _without_fences(lines: list[str]) -> list[str]:
    return ["\n" if line.startswith("```") else line for line in lines]


def _header_reach(head: list[str], options: Options) -> int:
    """Return how many lines to search for the header; Actiware puts long tables above it."""
    wanted = [folded(name) for name in [*listed(options.time), *listed(options.value)]]
    found = (at for at, line in enumerate(head) if all(w in line.casefold() for w in wanted))
    named = (at for at in found if set(wanted) <= set(map(folded, re.split('[,;\t|"]', head[at]))))
    return max(next(named, 0) + _HEAD_LINES // 2, _HEAD_LINES)


def parse_text(stream: IO[str], options: Options) -> tuple[pd.DataFrame, Layout, list[int]]:
    """Return the cells indexed by line number, the layout, and the lines that end early."""
    head = _head(stream)
    layout = find_layout(_without_fences(head[: _header_reach(head, options)]), options)
    numeric = set(measured(layout.names, options))
    blocks, short, first = [], [], layout.first_row + 1
    for lines in _blocks(head[layout.first_row :], stream):
        lines[-3:] = _without_fences(lines[-3:])
        if layout.separator == " ":
            lines = [line.strip() + "\n" for line in lines]
        try:
            numbers, ending_early = _check_rows(lines, first, layout)
            blocks.append(_parse(lines, layout, numeric))
        except (csv.Error, pd.errors.ParserError) as error:
            quoted = [at for at, line in enumerate(lines) if line.count('"') % 2]
            raise InputError(
                f"The text from line {first + next(iter(quoted), 0)} on cannot be split into "
                f"fields ({str(error).strip()}); look for a quotation mark that is never closed."
            ) from error
        blocks[-1].index = pd.Index(numbers, name="file line")
        filler = f'{layout.separator} \t\n"'
        written = np.fromiter(map(bool, map(str.strip, lines, repeat(filler))), bool, len(lines))
        if not written.all():
            blocks[-1] = blocks[-1][written[numbers - first]]
        short += ending_early
        first += len(lines)
    if not blocks:
        raise InputError("The file has a header but no rows of data; export it again.")
    return pd.concat(blocks), layout, short


def read_text(path: Path, options: Options) -> tuple[pd.DataFrame, Layout]:
    """Decode and parse a text file."""
    with open_bytes(path) as stream:
        evident = _evident_encoding(stream.read(_START_BYTES), options.encoding)
    failure = None
    for encoding in [evident] if evident else ["utf-8", "cp1252"]:
        if failure is not None and not _may_be_western(path):
            break
        try:
            with io.TextIOWrapper(open_bytes(path), encoding) as text:
                cells, layout, short = parse_text(text, options)
        except UnicodeError as error:
            failure = error
            continue
        if isinstance(failure, UnicodeDecodeError):
            near = failure.object[max(failure.start - 10, 0) : failure.start + 10]
            warn(
                f"{path.name} is not UTF-8 and is read as Windows-1252, which gives "
                f"{near.decode(encoding).strip()!r}; give {keyword('encoding')} to confirm or "
                "change that."
            )
        if short:
            warn(
                f"{path.name}: {len(short)} rows, first line {short[0]}, have fewer fields than "
                "the header; the rest is read as missing. Check that the file is not cut off."
            )
        return cells, layout
    raise InputError(
        f"The text cannot be decoded as {evident or 'UTF-8 or Windows-1252'}; give its encoding, "
        f"such as {option('encoding', 'cp1250')} or {option('encoding', 'shift_jis')}, or save it "
        "as UTF-8."
    ) from failure
