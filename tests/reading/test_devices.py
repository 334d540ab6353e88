"""What each device's reader makes of its flags, its clock and a damaged file."""

import gzip
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from gmfpca import Curves, FitWarning, InputError, read_curves, read_table
from gmfpca.data.reading.tables import readstat
from tests.helpers import devices

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")

START = pd.Timestamp("2024-03-05 00:00")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "p.csv"


def test_an_epoch_of_missing_values_keeps_its_place(path):
    path.write_text(devices.actilife_header(START, 60) + "1,0\nNA,NA\n3,0\n4,0\n")
    assert_array_equal(read_curves(path).values[0, :5], [1, nan, 3, 4, nan])
    path.write_text(path.read_text().replace("NA,NA", ","))
    with pytest.warns(FitWarning, match="p.csv: the blank before line 10 is not counted"):
        read_curves(path)


def test_a_download_before_the_start_puts_the_declared_order_in_doubt(path):
    path.write_text(devices.actilife_header(START, 60, "dd/MM/yyyy", "3/12/2024") + "1,0\n2,0\n")
    assert read_curves(path).visit[0] == pd.Timestamp("2024-05-03")
    path.write_text(path.read_text().replace("3/12/2024", "4/2/2024"))
    with pytest.raises(InputError, match="dayfirst="):
        read_curves(path)
    assert read_curves(path, dayfirst=False).visit[0] == START


def test_actilife_stamps_that_were_really_converted_to_utc(path):
    rows = "TimeStamp,Axis1\n2024-03-05T05:00:00Z,1\n2024-03-05T05:01:00Z,2\n"
    path.write_text(devices.actilife_header(START, 60) + rows)
    assert read_curves(path, timezone="America/New_York").values[0, :2].tolist() == [1, 2]


def test_seconds_that_cannot_be_put_back_can_be_summed(path):
    devices.actilife_without_seconds(path, range(40), START, 15)
    path.write_text(path.read_text().replace("2024-03-05 00:01,4\n", ""))
    with pytest.raises(InputError, match=r"lack their seconds.* line 13 .*step=1"):
        read_curves(path)
    with pytest.warns(FitWarning, match="are added"):
        assert read_curves(path, step=1).values[0, :3].tolist() == [6, 18, 38]


def test_agd_with_a_journal_and_compressed(tmp_path):
    devices.agd(tmp_path / "p.agd", [1, 2], START, 60)
    with closing(sqlite3.connect(tmp_path / "p.agd")) as database:
        database.execute("PRAGMA journal_mode = WAL")
    (tmp_path / "q.agd.gz").write_bytes(gzip.compress((tmp_path / "p.agd").read_bytes()))
    curves = read_curves(tmp_path)
    assert curves.subject.tolist() == ["p", "q"] and curves.values[:, :2].tolist() == [[1, 2]] * 2
    assert read_table(tmp_path / "p.agd")["dataTimestamp"][0] == START


@pytest.mark.parametrize(
    "name, writer, old, new, message",
    [
        ("p.agd", devices.agd, b"TABLE data", b"TABLE (ata", "ActiGraph database"),
        ("p.agd", devices.agd, b"dataTimestamp", b"someTimestamp", "dataTimestamp"),
        ("p.awd", devices.awd, b"\r\n4\r\n", b"\r\n5\r\n", "epoch code"),
        ("p.awd", devices.awd, b"2 , ", b"two , ", "Line 9 has 'two"),
        ("p.csv", devices.biobank, b"4,0\n", b"4,0\n5,0\n", "the header says 2024-03-05 00:03"),
        ("p.gt3x", devices.agd, b"", b"", "raw acceleration"),
    ],
)
def test_damaged_files_are_explained(tmp_path, name, writer, old, new, message):
    writer(tmp_path / name, [1, 2, 3, 4], START, 60)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_curves(tmp_path / name)


def test_biobank_names_the_subject_and_leaves_out_imputed_epochs(tmp_path):
    devices.biobank(tmp_path / "1234567_90004_0_0.csv", [1, 2, 3], START, 5, imputed=[1])
    devices.biobank(tmp_path / "1234567_90004_1_0.csv", [4, 5], pd.Timestamp("2024-06-01"), 5)
    with pytest.warns(FitWarning, match="1 values that the export flags"):
        curves = read_curves(tmp_path)
    assert_array_equal(curves.values[:, :3], [[1, nan, 3], [4, 5, nan]])
    assert curves.subject.tolist() == ["1234567"] * 2
    assert read_curves(tmp_path, nonwear=False).values[0, :3].tolist() == [1, 2, 3]


def test_biobank_follows_a_change_of_the_clocks_and_reports_a_short_file(path):
    start = pd.Timestamp("2015-03-29 00:00")
    devices.biobank(path, [1, 2, 3, 4], start, 1800, end="2015-03-29 02:30:00")
    with pytest.warns(FitWarning, match="skips an hour"):
        assert_array_equal(read_curves(path).values[0, :6], [1, 2, nan, nan, 3, 4])
    devices.biobank(path, [1, 2, 3, 4], START, 1800, end="2024-03-05 02:30:00")
    with pytest.warns(FitWarning, match="end at 2024-03-05 01:30:00, but the header says"):
        assert read_curves(path).values[0, :4].tolist() == [1, 2, 3, 4]


def test_oxford_names_the_subject(tmp_path):
    devices.oxford(tmp_path / "p7-timeSeries.csv.gz", [1, 2], START, 30)
    assert read_curves(tmp_path).subject.tolist() == ["p7"]


@pytest.mark.parametrize("version", [5, 8])
def test_paxmin_in_pieces(tmp_path, monkeypatch, version):
    monkeypatch.setattr(readstat, "PIECE_BYTES", 40_000)
    rng, starts = np.random.default_rng(0), {73557: 990, 73558: 750}
    expected = np.full((2, 3 * 1440), nan)
    for row, start in enumerate(starts.values()):
        expected[row, start : start + 2300] = rng.gamma(1, 9, 2300).round(3)
    parts = [
        devices.paxmin(label, start, row[start : start + 2300])
        for (label, start), row in zip(starts.items(), expected, strict=True)
    ]
    flags = {"PAXPREDM": "3", "PAXQFM": 2, "PAXFLGSM": "AB", "PAXTSM": 31, "PAXMTSM": -0.01}
    for row, (name, flag) in enumerate([*flags.items(), ("PAXPREDM", "4")]):
        parts[0].loc[row, name] = flag
    expected[0, 990:995] = nan
    frame, path = pd.concat(parts), tmp_path / "PAXMIN_H.xpt"
    pyreadstat.write_xport(frame, path, file_format_version=version)
    with pytest.warns(FitWarning, match="4 values that the export flags"):
        curves, from_frame = read_curves(path), Curves.from_frame(frame[::-1], "SEQN")
    assert_array_equal(curves.values, expected.reshape(6, 1440))
    assert_array_equal(from_frame.values, curves.values)
    assert curves.subject.tolist() == [73557] * 3 + [73558] * 3 and curves.time_of_day
    assert curves.table[["PAXDAYM", "PAXDAYWM"]][:3].to_numpy().T.tolist() == [[1, 2, 3], [7, 1, 2]]
    light = read_curves(path, "seqn", value="PAXLXMM", nonwear=False)
    assert np.nansum(light.values) == 2.5 * 4600


def test_paxmin_needs_a_midnight_or_the_header_file(tmp_path):
    frame = pd.concat([devices.paxmin(1, 1439, [1, 2]), devices.paxmin(2, 600, [3, 4])])
    path = tmp_path / "PAXMIN_G.XPT"
    pyreadstat.write_xport(frame, path)
    with pytest.warns(FitWarning, match=r"unknown for 1 subjects \('2'\).*PAXHD"):
        assert read_curves(path).subject.tolist() == [1, 1]
    header = pd.DataFrame({"SEQN": [1, 2, 3], "PAXFTIME": ["23:59:00", "10:00:00", ""]})
    pyreadstat.write_xport(header, tmp_path / "PAXHD_G.xpt")
    assert read_curves(path).values[2, 600:602].tolist() == [3, 4]
    with pytest.raises(InputError, match="visit= does not apply"):
        read_curves(path, visit="PAXDAYWM")
    with pytest.raises(InputError, match="two records of minute 0"):
        Curves.from_frame(frame.iloc[[0, 0, 1]], "SEQN")


def test_a_mistyped_minute_of_nhanes_is_named(path):
    path.write_text("PAXDAY,PAXN,PAXINTEN\n1,1,5\n1,99999999,6\n1,3,7\n")
    with pytest.raises(InputError, match="'PAXN' has 99999999 in line 3"):
        read_curves(path)


def test_mortality_of_nhis_and_of_another_layout(tmp_path):
    path = tmp_path / "mort.dat"
    path.write_text(
        f"{'00200410010101':14}1100110420111234.500 987\n{'00200410010102':14}3.   ...\n"
    )
    first = read_table(path).iloc[0]
    assert first.tolist() == ["00200410010101", 1, 1, "001", 1, 0, 4, 2011, 1234.5, 987]
    path.write_text(f"{'21005':14}11100200{'':21} 88 87\n")  # that of 2011, with one more field
    with pytest.raises(InputError, match="Line 1 has '100' in columns 17 to 19"):
        read_table(path)


def test_a_row_of_units_is_no_record(path):
    path.write_text("when,n\n(local),steps\n2024-03-05 00:00,1\n2024-03-05 00:01,2\n")
    assert read_curves(path, time="when", value="n").values[0, :2].tolist() == [1, 2]


@pytest.mark.parametrize("hour, message", [("noon", "'noon' in line 2"), ("", "nothing in line 2")])
def test_fitabase_hours_with_a_damaged_time_are_not_taken_for_curves(path, hour, message):
    rows = [f"2024-03-05,{time}" + ",1" * 60 for time in (hour, "1:00 AM", "2:00 AM", "3:00 AM")]
    path.write_text(
        "\n".join(["Date,ActivityHour" + "".join(f",Steps{k:02}" for k in range(60)), *rows])
    )
    with pytest.raises(InputError, match=message):
        read_curves(path)


def test_a_header_far_below_other_tables(path):
    above = "".join(f'"DAILY","{k}","15/03/2024","1.5",\n' for k in range(400))
    records = "".join(f'"{k}","15/03/2024","00:0{k}:00","{k}",\n' for k in range(3))
    path.write_text(f'{above}\n"Line","Date","Time","Activity",\n\n{records}')
    with pytest.warns(FitWarning, match="vary within a curve"):
        curves = read_curves(path, time=["Date", "Time"], value="Activity")
    assert curves.values[0, :3].tolist() == [0, 1, 2]
