"""The dates and labels of SAS, SPSS and Stata."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from gmfpca import FitWarning, InputError, read_curves, read_table
from gmfpca.data.reading.tables import readstat

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")

# SAS counts from 1960: day 21,916 is 2 January 2020.
DAY, NOON = pd.Timestamp("2020-01-02"), pd.Timestamp("2020-01-02 12:00:00.5")
FORMATS = {
    **dict.fromkeys(["DATE9", "WEEKDATE29", "B8601DA8", "YYMMDDN8", "MONYY7"], (21916, DAY)),
    **dict.fromkeys(["DATEAMPM22", "B8601DT19", "E8601DN10", "DTDATE9"], (1893585600.5, NOON)),
    **dict.fromkeys(["TIME8", "B8601TM6", "TIMEAMPM11"], (3600, pd.Timedelta(1, "h"))),
    **dict.fromkeys(["BEST12", "TIMEPT", "DATEGRP"], (21916, 21916)),
}


@pytest.mark.parametrize("version", [5, 8])
def test_sas_formats_of_dates_and_times(tmp_path, version):
    forms = {f"v{k}": form for k, form in enumerate(FORMATS)}
    frame = pd.DataFrame({name: [FORMATS[form][0], nan] for name, form in forms.items()})
    pyreadstat.write_xport(
        frame, tmp_path / "a.xpt", file_format_version=version, variable_format=forms
    )
    table = read_table(tmp_path / "a.xpt")
    assert table.iloc[0].tolist() == [expected for _, expected in FORMATS.values()]
    assert table.iloc[1].isna().all()


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_in_pieces_whole_and_cut_off(tmp_path, monkeypatch, version):
    monkeypatch.setattr(readstat, "PIECE_BYTES", 1)
    frame = pd.DataFrame({"id": np.arange(250), "y": np.arange(250) / 7, "note": ["x", ""] * 125})
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(frame, path, file_format_version=version)
    table, content = read_table(path), path.read_bytes()
    assert_array_equal(table[["id", "y"]], frame[["id", "y"]])
    assert table["note"].fillna("").tolist() == frame["note"].tolist()
    for length in (500, len(content) - 10, len(content) - 80):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="cut off"):
            read_table(path)
    path.write_bytes(content + content[240:])
    with pytest.raises(InputError, match=r"several SAS data sets|cut off"):
        read_table(path)


def test_sas_text_in_a_code_page(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"town": ["Koln"], "n": [1]}), path)
    path.write_bytes(path.read_bytes().replace(b"Koln", b"K\xf6ln"))
    with pytest.raises(InputError, match="encoding='cp1252'"):
        read_table(path)
    assert read_table(path, encoding="windows-1252")["town"][0] == "Köln"


def test_spss_dates_labels_and_declared_missing_codes(tmp_path):
    stamps = pd.date_range("2024-01-02", periods=3, freq="min")
    frame = pd.DataFrame({"id": "007", "sex": 2.0, "stamp": stamps, "y": [1, 99, 0], "on": 1.0})
    labels = {"sex": {1: "male", 2: "female"}, "y": {0: "still", 1: "active"}, "on": {1: "Ja"}}
    pyreadstat.write_sav(
        frame,
        tmp_path / "a.zsav",
        compress=True,
        variable_value_labels=labels,
        missing_ranges={"y": [99]},
    )
    curves = read_curves(tmp_path, "id", time="stamp", value="y", wear="on")
    assert_array_equal(curves.values[0, :4], [1, nan, 0, nan])
    assert curves.table.loc[0, ["id", "date", "sex"]].tolist() == ["007", stamps[0], "female"]


def test_a_damaged_spss_file_does_not_take_python_down(tmp_path):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(pd.DataFrame({"y": [1]}), path, variable_value_labels={"y": {1: "a"}})
    content = bytearray(path.read_bytes())
    content[180] = 32  # the first variable becomes text, under labels for numbers
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"damaged|cannot be read"):
        read_table(path)


def test_codes_that_share_a_label_stay_apart(tmp_path):
    frame = pd.DataFrame({"smokes": [1, 7, 9, 0], "age": [50, 61, 999, 72]})
    labels = {"smokes": {0: "no", 1: "yes", 7: "unknown", 9: "unknown"}, "age": {999: "refused"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    with pytest.warns(FitWarning, match="'age' is kept as numbers, though 999 is labelled"):
        table = read_table(tmp_path / "a.dta")
    assert table["smokes"].tolist() == ["yes", "unknown (7)", "unknown (9)", "no"]
    assert table["smokes"].cat.categories[0] == "no" and table["age"].tolist() == [50, 61, 999, 72]


@pytest.mark.parametrize("suffix", ["xpt", "dta"])
@pytest.mark.parametrize(
    "encoding, town",
    [
        ("EUC-KR", "서울"),
        ("EUC-JP", "東京"),
        ("shift_jis", "東京"),
        ("macintosh", "Köln"),
        ("cp1250", "Łódź"),
        ("utf-8-sig", "Köln"),
    ],
)
def test_encodings_under_pythons_names(tmp_path, suffix, encoding, town):
    path, written = tmp_path / f"a.{suffix}", town.encode(encoding.removesuffix("-sig"))
    frame = pd.DataFrame({"town": ["Q" * len(written)], "n": [1]})
    if suffix == "xpt":
        pyreadstat.write_xport(frame, path)
    else:
        frame.to_stata(path, write_index=False, version=117)
    path.write_bytes(path.read_bytes().replace(b"Q" * len(written), written))
    assert read_table(path, encoding=encoding)["town"].tolist() == [town]
    for wrong, message in [("ascii", "give the encoding that it has"), ("hex", "is unknown")]:
        with pytest.raises(InputError, match=message):
            read_table(path, encoding=wrong)
