"""NCHS's public-use linked mortality files of 2015 and 2019, in fixed columns without names."""

import re

import pandas as pd

from gmfpca.data.reading.cells import whole
from gmfpca.errors import InputError

# Each field's first and last column, counted from 1 as in the agency's layout, and its codes.
_FIELDS = {
    "publicid": (1, 14, r"\d+"),
    "eligstat": (15, 15, "[123]"),
    "mortstat": (16, 16, "[01]?"),
    "ucod_leading": (17, 19, "(00[1-9]|010)?"),
    "diabetes": (20, 20, "[01]?"),
    "hyperten": (21, 21, "[01]?"),
    "dodqtr": (22, 22, "[1-4]?"),
    "dodyear": (23, 26, r"(\d{4})?"),
    "wgt_new": (27, 34, r"(\d+\.?\d*)?"),
    "sa_wgt_new": (35, 42, r"(\d+\.?\d*)?"),
    "permth_int": (43, 45, r"\d*"),
    "permth_exm": (46, 48, r"\d*"),
}
_ONLY_NHIS = ["dodqtr", "dodyear", "wgt_new", "sa_wgt_new"]
_ONLY_NHANES = ["permth_int", "permth_exm"]
_START = re.compile(r"(?=[\d ]{14}(?:1[01]|[23][. ]))(?:\d{1,6} {8,}|\d{14}).[\d. ]{6,}", re.ASCII)


def is_export(lines: list[str]) -> bool:
    """Tell whether a file's first line is a record of linked mortality."""
    return bool(lines) and _START.fullmatch(lines[0].rstrip("\n")) is not None


def parse(lines: list[str]) -> pd.DataFrame:
    """Return a row for each participant of NHANES (by SEQN) or NHIS (by publicid)."""
    filled = {number: line for number, line in enumerate(lines, 1) if line.strip()}
    records = pd.Series(filled, dtype=object).rename_axis("file line")
    fields = {}
    for name, (first, last, codes) in _FIELDS.items():
        text = records.str[first - 1 : last].str.strip().replace(".", "")
        for number in text.index[~text.map(re.compile(codes, re.ASCII).fullmatch).astype(bool)]:
            raise InputError(
                f"Line {number} has {text[number]!r} in columns {first} to {last}, which is no "
                f"{name} of NCHS's linked mortality files of 2015 and 2019; download it again."
            )
        fields[name] = text.mask(text == "")
    table = pd.DataFrame(fields)
    is_nhanes = table["publicid"].str.len().max() <= 6
    table = table.drop(columns=_ONLY_NHIS if is_nhanes else _ONLY_NHANES)
    followed = table[["mortstat", "permth_int"] if is_nhanes else ["mortstat"]].notna().all(axis=1)
    for number in table.index[(table["eligstat"] == "1") & ~followed]:
        raise InputError(f"Line {number} is eligible but ends without follow-up; is it cut off?")
    table = table.rename(columns={"publicid": "SEQN"} if is_nhanes else {})
    for name in table.columns.difference(["publicid", "ucod_leading"]):
        table[name] = whole(table[name].astype(float))
    return table
