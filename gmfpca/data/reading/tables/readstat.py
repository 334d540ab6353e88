"""SAS and SPSS files, through pyreadstat."""

import codecs
import faulthandler
import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from gmfpca.data.reading.dates import DAY, SECOND
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.tables.labels import with_labels
from gmfpca.errors import InputError
from gmfpca.spelling import option

_CARD = 80  # bytes; every part of a transport file is padded to whole cards
_HEADER = b"HEADER RECORD*******"
_ROW_COUNT = slice(-32, -17)  # in the header's last card; version 5 leaves it zero
PIECE_BYTES = 1 << 25  # parsed at once, since pyreadstat holds every cell as a Python object

# The display formats of dates and times, which are all that marks them: (unit, origin).
# pyreadstat's own list is shorter, and it makes an object of each cell.
_SAS_FORMATS = {
    "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MONYY|(WEEK|WORD)DAT[EX]|JULIAN|"
    "JULDAY|DAY|WEEKDAY|DOWNAME|WEEK[UVW]|MONTH|MONNAME|QTRR?|YEAR|([BE]|IS)8601DA|NLDATE[A-Z]*|"
    "EURDF(DD|DE|MY|WDX|WKX)": (DAY, "1960-01-01"),
    "DATETIME|DATEAMPM|MDYAMPM|([BE]|IS)8601(D[NTXZ]|LX)|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|"
    "NLDATM[A-Z]*|EURDFDT": (SECOND, "1960-01-01"),
    "TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|([BE]|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)": (SECOND, None),
}
_SPSS_FORMATS = {
    "[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": (SECOND, "1582-10-14"),
    "[DM]?TIME": (SECOND, None),
}
# Where iconv, which pyreadstat uses, differs from Python by more than "-" for "_".
_ICONV_NAMES = {
    "mac-roman": "macintosh",
    "mac-latin2": "mac-centraleurope",
    "utf-8-sig": "utf-8",
    "kz1048": "rk1048",
    "ptcp154": "pt154",
    "shift_jis": "shift_jis",
    "shift_jisx0213": "shift_jisx0213",
}
_LATEST = 10_000 * 366 * DAY


def _with_times(table: pd.DataFrame, shown_as: dict[str, Any], formats: dict) -> pd.DataFrame:
    for name, column in list(table.items()):
        form = (shown_as.get(str(name)) or "").upper().rstrip("0123456789.")
        for unit, origin in (
            how for pattern, how in formats.items() if re.fullmatch(pattern, form)
        ):
            whole, part = np.divmod(column.to_numpy(float), 1)
            for row in np.flatnonzero(np.abs(whole) > _LATEST / unit)[:1]:
                raise InputError(
                    f"Column {name!r} has {whole[row]:.15g}, which is no {form}; correct the "
                    "value or the column's format."
                )
            ticks = np.nan_to_num(whole).astype(np.int64) * unit
            spans = (ticks + np.nan_to_num(part * unit).round().astype(np.int64)).astype("m8[us]")
            spans[np.isnan(whole)] = np.timedelta64("NaT", "us")
            table[name] = spans if origin is None else np.datetime64(origin) + spans
    return table


def _apart(read: Callable[..., Any], *given: Any, **more: Any) -> Any:
    """Read in another process, since a damaged SPSS file can crash pyreadstat's C library."""
    from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

    with ProcessPoolExecutor(1, initializer=faulthandler.disable) as process:
        try:
            return process.submit(read, *given, **more).result()
        except BrokenProcessPool as error:
            raise InputError(
                "The file is damaged, or too large for the memory; export it again, or as CSV."
            ) from error


def _iconv_name(encoding: str) -> str:
    name = codecs.lookup(encoding).name
    return _ICONV_NAMES.get(name, name.replace("_", "-").replace("iso2022", "iso-2022"))


def _read(function: str, content: bytes, options: Options, **more: Any) -> tuple[Any, Any]:
    import pyreadstat

    read = getattr(pyreadstat, function)
    # A transport file's fixed fields are safe to parse here, which suits folders of small ones.
    read = read if function == "read_xport" else partial(_apart, read)
    encoding = options.encoding and _iconv_name(options.encoding)
    try:
        return read(
            io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True, **more
        )
    except UnicodeDecodeError as error:
        raise InputError(
            f"The text {error.object[:60]!r} is not UTF-8; give its encoding, such as "
            f"{option('encoding', 'cp1252')}."
        ) from error
    except pyreadstat.ReadstatError as error:
        if not re.search("character set|convert string", str(error)):
            raise
        raise InputError(
            f"The text cannot be decoded as {options.encoding or 'the file declares'} ({error}); "
            f"give the encoding that it has, such as {option('encoding', 'cp1252')}."
        ) from error


def _cut_off() -> InputError:
    return InputError("The file is cut off or has no rows; download or export it again.")


def transport_header(stream: IO[bytes], options: Options) -> tuple[bytes, Any]:
    """Read a transport file up to its first row; return those bytes and what they describe."""
    cards = [stream.read(_CARD)]
    if cards[0].startswith(b"**COMPRESSED**"):
        raise InputError("PROC CPORT wrote this file, and only SAS reads it; export it as XPORT.")
    while not cards[-1].startswith(_HEADER + b"OBS"):
        cards.append(stream.read(_CARD))
        if len(cards[-1]) < _CARD:
            raise _cut_off()
    header = b"".join(cards)
    return header, _read("read_xport", header, options, metadataonly=True)[1]


def transport_pieces(
    stream: IO[bytes], options: Options, columns: list[str] | None = None
) -> Iterator[pd.DataFrame]:
    """Yield the rows of a transport file in pieces, each parsed as a small file of its own.

    pyreadstat would start every piece from the top, and accepts a file that is cut off.
    """
    header, described = transport_header(stream, options)
    width = sum(described.variable_storage_width.values())
    stated = header[_ROW_COUNT].strip()
    n_stated, n_rows = int(stated) if stated.isdigit() else 0, 0
    while body := stream.read(max(PIECE_BYTES // (_CARD * width), 1) * _CARD * width):
        if _HEADER + b"MEMB" in body:
            raise InputError("The file holds several SAS data sets; export each to its own file.")
        padding = body[len(body) - len(body) % width :]
        if len(body) % _CARD or len(padding) >= _CARD or padding.strip(b" \0"):
            raise _cut_off()
        start = bytearray(header)
        if n_stated:
            start[_ROW_COUNT] = b"%15d" % max(min(n_stated - n_rows, len(body) // width), 0)
        piece, _ = _read("read_xport", bytes(start) + body, options, usecols=columns)
        piece.index, n_rows = piece.index + n_rows, n_rows + len(piece)
        yield _with_times(piece, described.original_variable_types, _SAS_FORMATS)
    if n_rows < max(n_stated, 1):
        raise _cut_off()


def read_xpt(stream: IO[bytes], options: Options) -> pd.DataFrame:
    """Read a SAS transport file of version 5 or 8."""
    return pd.concat(transport_pieces(stream, options))


def read_sas(stream: IO[bytes], options: Options) -> pd.DataFrame:
    """Read a .sas7bdat file."""
    table, described = _read("read_sas7bdat", stream.read(), options)
    return _with_times(table, described.original_variable_types, _SAS_FORMATS)


def read_spss(stream: IO[bytes], options: Options) -> pd.DataFrame:
    """Read a .sav file; the codes that it declares missing are missing."""
    table, described = _read("read_sav", stream.read(), options)
    table = _with_times(table, described.original_variable_types, _SPSS_FORMATS)
    return with_labels(table, described.variable_value_labels, options)
