"""Parquet, Excel, SAS, Stata and R files. tests/fixtures/make_r_files.R wrote the R fixtures."""

import datetime as dt
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from gmfpca import InputError, read_curves, read_table

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")

DATA = Path(__file__).parents[1] / "fixtures"
WIDE = pd.DataFrame({"id": ["007", "010"], "day": [1.0, 2.0], "t1": [0, 1.234], "t2": [nan, 3]})
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "dta.gz": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_wide_and_timestamped_tables(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](WIDE, path)
    curves = read_curves(path, "ID", "day")
    assert_array_equal(curves.values, WIDE[["t1", "t2"]])
    assert curves.subject.tolist() == ["007", "010"] and curves.visit.dtype == np.int64
    stamps = pd.date_range("2024-01-02 23:58", periods=4, freq="min")
    WRITERS[suffix](pd.DataFrame({"stamp": stamps, "y": [1, 2, 3, 4]}), path)
    curves = read_curves(path, time="stamp", value="y")
    assert curves.values.ravel()[1438:1442].tolist() == [1, 2, 3, 4] and curves.subject[0] == "data"


@pytest.mark.parametrize("suffix", WRITERS)
def test_truncated_files(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](WIDE, path)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(InputError, match="check that it is complete"):
        read_curves(path, "id")


def test_stata_labels_name_categories_but_leave_measurements_alone(tmp_path):
    frame = pd.DataFrame({"id": 1, "sex": 2, "s": [0, 1], "y": [1, 0]})
    labels = {"sex": {1: "male", 2: "female"}, "y": {0: "still", 1: "active"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    curves = read_curves(tmp_path / "a.dta", "id", time="s", value="y")
    assert curves.values.tolist() == [[1, 0]] and curves.covariates["sex"][0] == "female"


def test_workbook_with_notes_a_title_and_clock_times(tmp_path):
    import openpyxl

    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me"])
    rows = [["Activity"], [], [None, "id", dt.time(8, 30), dt.time(9)], [None, "007", True, "NA"]]
    for name in ("Week 1", "Week 2"):
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        book.save(path)
        curves = read_curves(path, "id", sheet=None if name == "Week 1" else "week 2")
        assert_array_equal(curves.values, [[1, nan]])
        assert curves.grid.tolist() == [510, 540] and curves.covariates.empty
    with pytest.raises(InputError, match="sheet=: 'Week 1', 'Week 2'"):
        read_curves(path, "id")
    sheet["D4"] = "#DIV/0!"
    book.save(path)
    with pytest.raises(InputError, match="'#DIV/0!' in row 4"):
        read_curves(path, "id", sheet=2)


def test_r_data_frame_with_a_matrix_column():
    curves = read_curves(DATA / "matrix_column.rds", "id", "day")
    assert_array_equal(curves.values, [[1, 4, 7, 10], [2, 5, 8, 11], [3, 6, 9, nan]])
    assert curves.subject.tolist() == ["007", "008", "007"]
    assert curves.visit[2] == pd.Timestamp("2020-01-03")
    assert curves.covariates["sex"].cat.categories.tolist() == ["m", "f"]
    assert curves.covariates["sex"].cat.codes.tolist() == [0, -1, 1]
    assert curves.covariates["town"].fillna("?").tolist() == ["Zürich", "?", "Oslo"]


def test_objects_of_an_r_workspace():
    path, halves = DATA / "objects.RData", np.arange(1, 13).reshape(4, 3).T / 2
    with pytest.raises(InputError, match=r"sheet=: 'protected', 'bare', 'records'\.$"):
        read_curves(path, "id")
    protected = read_curves(path, "id", columns="MIN", sheet="protected")
    assert_array_equal(protected.values, halves)
    assert protected.grid.tolist() == [0.25, 0.5, 0.75, 1]
    bare = read_curves(path, "rownames", sheet="bare")
    assert_array_equal(bare.values, halves)
    assert bare.subject.tolist() == ["a", "b", "c"]
    records = read_curves(path, "id", time="at", value="y", wear="worn", sheet="records")
    assert_array_equal(records.values.ravel()[23:26], [3, nan, 5])


def xpt(variables, rows):
    """Write a version 5 transport file: variables of 8 bytes, numbers whole and not negative."""

    def card(text):
        return text.ljust(-(-len(text) // 80) * 80)

    def header(kind, digits=b"0" * 30):
        return card(b"HEADER RECORD*******" + kind.ljust(8) + b"HEADER RECORD!!!!!!!" + digits)

    def cell(value):
        if isinstance(value, bytes):
            return value.ljust(8)
        digits = len(f"{value:x}")
        return (
            bytes([64 + digits]) + (value << 4 * (14 - digits)).to_bytes(7) if value else bytes(8)
        )

    when = b"01JAN20:00:00:00"
    fields = b""
    for at, (name, form) in enumerate(variables.items()):
        kind = 2 if form == b"$" else 1
        field = struct.pack(">4h48s8s", kind, 0, 8, at + 1, name.ljust(48), form.ljust(8))
        fields += field.ljust(140, b"\0")
    cards = [
        header(b"LIBRARY"),
        b"SAS     SAS     SASLIB".ljust(64) + when,
        card(when),
        header(b"MEMBER", b"000000000000000001600000000140"),
        header(b"DSCRPTR"),
        b"SAS     DATA    SASDATA".ljust(64) + when,
        card(when),
        header(b"NAMESTR", b"%010d" % len(variables) + b"0" * 20),
        card(fields),
        header(b"OBS"),
        card(b"".join(cell(value) for row in rows for value in row)),
    ]
    return b"".join(cards)


def test_sas_timestamps_and_a_last_row_with_blank_text(tmp_path):
    start = (dt.date(2020, 1, 2) - dt.date(1960, 1, 1)).days * 86400
    variables = {b"ID": b"$", b"AT": b"DATETIME", b"Y": b"", b"NOTE": b"$"}
    rows = [(b"007", start + 60 * k, k, b"") for k in range(3)]
    (tmp_path / "a.xpt").write_bytes(xpt(variables, rows))
    curves = read_curves(tmp_path / "a.xpt", "id", time="at", value="y")
    assert_array_equal(curves.values[0, :4], [0, 1, 2, nan])
    assert (curves.subject[0], curves.visit[0]) == ("007", pd.Timestamp("2020-01-02"))
    (tmp_path / "a.xpt").write_bytes(xpt(variables, rows[:2]))
    assert read_table(tmp_path / "a.xpt")["Y"].tolist() == [0, 1]


def test_sas_zero_is_zero(shared, tmp_path):
    path = shared / "data" / "devices" / "nhanes_ALQ_D.XPT"
    table, plain = read_table(path), pd.read_sas(path, format="xport")
    assert_allclose(table, plain, atol=1e-70)
    assert table["ALQ140Q"].min() == 0 and table["SEQN"].dtype == np.int64
    with pytest.raises(InputError, match="No run of columns"):
        read_curves(path, "SEQN")
    (tmp_path / "cut.xpt").write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut off"):
        read_table(tmp_path / "cut.xpt")


@pytest.mark.parametrize(
    "package, name", [("pyarrow", "a.parquet"), ("openpyxl", "a.xlsx"), ("rdata", "a.rds")]
)
def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch, package, name):
    (tmp_path / name).write_bytes(b"PK")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"needs {package}.*gmfpca\[formats\]"):
        read_table(tmp_path / name)


@pytest.mark.parametrize(
    "name, visit", [("dti", "visit"), ("lick", ["session", "trial"]), ("fitbit_steps", "date")]
)
def test_real_wide_tables_agree_with_pandas(shared, name, visit):
    path = shared / "data" / f"{name}.csv.gz"
    curves, plain = read_curves(path, "id", visit), pd.read_csv(path)
    assert_allclose(curves.values, plain.loc[:, "t0000":], rtol=1e-12)
    for column in plain.columns[: -len(curves.grid)]:
        pd.testing.assert_series_equal(curves.table[column], plain[column], check_dtype=False)
