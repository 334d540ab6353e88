"""Finding files and opening them, compressed or not."""

import bz2
import glob
import gzip
import lzma
import os
import re
import zipfile
from pathlib import Path
from typing import IO, Any, cast

from gmfpca.arguments import check_type
from gmfpca.data.reading.options import listed
from gmfpca.errors import InputError, warn

_COMPRESSIONS = {".gz", ".bz2", ".xz", ".zip"}
_KINDS = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt", ".dat"], "text"),
    **dict.fromkeys([".parquet", ".pq"], "Parquet"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls"], "Excel"),
    **dict.fromkeys([".rdata", ".rda", ".rds"], "R"),
    ".xpt": "SAS XPT",
    ".sas7bdat": "SAS",
    **dict.fromkeys([".sav", ".zsav"], "SPSS"),
    ".dta": "Stata",
    ".agd": "ActiGraph",
    ".awd": "Actiwatch",
}
EXPORT_ACTICAL = (
    "export the epoch-by-epoch list as CSV in Actical's software, and name its date, time and "
    "value columns"
)
_NOT_READ = {
    ".gt3x": "This is raw acceleration; make epochs of it with ActiLife first.",
    ".cwa": "This is raw acceleration; make epochs of it with GGIR or Oxford's accelerometer tool "
    "first.",
    ".awc": f"An Actical file's header cannot be told from its epochs; {EXPORT_ACTICAL}.",
}
_SIGNATURES = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"HEADER RECORD*******": "SAS XPT",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"SQLite format 3\0": "ActiGraph",
    b"RDX": "R",
    b"X\n\x00\x00": "R",
}


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSIONS else path


def suffix_of(path: Path) -> str:
    """Return the extension in lower case: ``.csv`` for ``p01.CSV.gz``."""
    return _uncompressed(path).suffix.lower()


def stem(path: Path) -> str:
    """Return the name without its extensions: ``p01`` for ``p01.csv.gz``."""
    plain = _uncompressed(path)
    return plain.stem if plain.suffix.lower() in _KINDS else plain.name


def open_bytes(path: Path) -> IO[bytes]:
    """Open a file, decompressing it according to its first bytes."""
    with path.open("rb") as stream:
        start = stream.read(10)
    if start.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    if re.match(rb"BZh\d1AY&SY", start):
        return bz2.open(path)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open(path)
    if start.startswith(b"PK\x03\x04") and path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|\.DS_Store", n)]
            if len(names) != 1:
                raise InputError(f"The archive holds {len(names)} files; unzip it into a folder.")
            if (suffix := suffix_of(Path(names[0]))) in _NOT_READ:
                raise InputError(_NOT_READ[suffix])
            try:
                return archive.open(names[0])
            except RuntimeError as error:  # a password, or a compression that Python lacks
                raise InputError(f"The archive cannot be opened ({error}); unzip it.") from error
    return path.open("rb")


def kind_of(path: Path) -> str:
    """Name the file's format, trusting its content before its extension."""
    with open_bytes(path) as stream:
        start = stream.read(32)
    if not start:
        raise InputError("The file is empty; export it again.")
    suffix = suffix_of(path)
    if suffix in _NOT_READ:
        raise InputError(_NOT_READ[suffix])
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    # Some programs give tab-separated text the extension .xls.
    return "text" if suffix == ".xls" else _KINDS.get(suffix, "text")


def _visible(paths: Any) -> list[Path]:
    """Sort files, leaving out hidden ones and the lock files of open workbooks."""
    return sorted(p for p in paths if p.is_file() and not p.name.startswith((".", "~$")))


def _files_at(given: Any) -> list[Path]:
    check_type(given, "paths", str | os.PathLike, "a file or folder, or use Curves.from_frame")
    path = Path(given).expanduser()
    if os.path.isfile(path):
        return [path]
    if not os.path.isdir(path):
        files = _visible(map(Path, glob.glob(str(path), recursive=True)))
        if not files:
            raise InputError(f"No file is found at {str(given)!r}; check the path or pattern.")
        return files
    files = _visible(path.iterdir())
    tables = [file for file in files if suffix_of(file) in _KINDS or file.suffix.lower() == ".zip"]
    tables = tables or [file for file in files if suffix_of(file) in _NOT_READ]  # to say why
    if not tables:
        raise InputError(f"The folder {given} holds no table ({', '.join(_KINDS)}); name a file.")
    others = sorted(set(files) - set(tables))
    if others:
        warn(f"{len(others)} files in {given} are not tables and are left out: {others[0].name}.")
    return tables


def find_files(paths: Any) -> list[Path]:
    """Expand files, folders and patterns into a list of files."""
    several = isinstance(paths, list | tuple | set) or hasattr(paths, "__next__")
    given = sorted(paths) if isinstance(paths, set) else listed(paths) if several else [paths]
    files = [file for path in given for file in _files_at(path)]
    if not files:
        raise InputError("paths is empty; give a file, a folder or a pattern.")
    seen = set()
    for file in files:
        if file.resolve() in seen:
            raise InputError(f"{file} is given twice; name each file once.")
        seen.add(file.resolve())
    return files
