"""Timestamped records and device exports."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from gmfpca import Curves, FitWarning, InputError, read_curves

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")

NEW_YORK = "America/New_York"
NIGHT = pd.date_range("2024-01-12 22:00", periods=16, freq="h")


def days(times, subject=1, **options):
    frame = pd.DataFrame({"id": subject, "at": times, "y": np.arange(len(times))})
    return Curves.from_frame(frame, "id", time="at", value="y", **options)


def dates(curves):
    return [str(date)[:10] for date in curves.visit]


def actilife(rows, date="2/1/2023", order="M/d/yyyy", epoch="00:00:30", mode=13, start="23:59:00"):
    return (
        f"------ Data File Created By ActiGraph GT3X ActiLife v6 date format {order} ------\n"
        f"Serial Number: X1\nStart Time {start}\nStart Date {date}\n"
        f"Epoch Period (hh:mm:ss) {epoch}\nCurrent Battery Voltage: 4.1     Mode = {mode}\n"
        f"{'-' * 50}\n{rows}"
    )


@pytest.mark.parametrize(
    "style",
    [
        None,
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%f+05:30",
        "%Y/%m/%d %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%B %d, %Y %I:%M%p",
    ],
)
def test_one_curve_a_calendar_day(style):
    curves = days(NIGHT.strftime(style) if style else NIGHT)
    assert dates(curves) == ["2024-01-12", "2024-01-13"]
    assert curves.grid.tolist() == list(range(0, 1440, 60)) and curves.time_of_day
    assert_array_equal(curves.values.ravel(), [nan] * 22 + list(range(16)) + [nan] * 10)


def test_day_or_month_first_is_never_guessed():
    times = ["01/02/2024 08:00", "01/02/2024 09:00"]
    with pytest.raises(InputError, match=r"'01/02/2024 08:00' in row 0.*dayfirst="):
        days(times)
    assert dates(days(times, dayfirst=True)) == ["2024-02-01"]
    assert dates(days(times, dayfirst=False)) == ["2024-01-02"]


@pytest.mark.parametrize("time", ["Time", ["date", "time"], ["time", "date"]])
def test_date_and_time_in_two_columns(time):
    frame = pd.DataFrame({"id": 1, "Date": NIGHT.date, "Time": NIGHT.time, "y": range(16)})
    curves = Curves.from_frame(frame, "id", time=time, value="y")
    assert_array_equal(curves.values, days(NIGHT).values)


@pytest.mark.parametrize("wave, visit", [(1, (1, pd.Timestamp("2024-01-12"))), (NIGHT.day, 12)])
def test_a_named_visit_is_split_by_date_only_if_it_spans_days(wave, visit):
    frame = pd.DataFrame({"id": 1, "wave": wave, "at": NIGHT, "y": 1})
    curves = Curves.from_frame(frame, "id", "wave", time="at", value="y")
    assert curves.visit[0] == visit and curves.table["date"].dt.day.tolist() == [12, 13]


def test_utc_and_unix_times_move_to_the_named_zone():
    utc = NIGHT.tz_localize(NEW_YORK).tz_convert("UTC")
    unix = np.array([stamp.timestamp() for stamp in utc])
    for times in (utc, utc.strftime("%Y-%m-%dT%H:%MZ"), unix, unix * 1000):
        assert_array_equal(days(times, timezone=NEW_YORK).values, days(NIGHT).values)
    with pytest.warns(FitWarning, match="in UTC"):
        days(utc)


@pytest.mark.parametrize("form", ["aware", "offsets", "zone named", "zone unknown"])
@pytest.mark.parametrize(
    "date, message, expected",
    [
        ("2024-03-10", "skips an hour on 2024-03-10", [0, 1, 2, 3, nan, nan, 4, 5]),
        ("2024-11-03", "repeats an hour on 2024-11-03.* sum to 9,", [0, 1, 2, 3, 6, 7, 8, 9]),
    ],
)
def test_daylight_saving(form, date, message, expected):
    times = pd.date_range(date, periods=12, freq="30min", tz=NEW_YORK)
    if form != "aware":
        times = times.astype(str) if form == "offsets" else times.tz_localize(None)
    with pytest.warns(FitWarning, match=message):
        curves = days(times, timezone=NEW_YORK if form == "zone named" else None)
    assert_array_equal(curves.values[0, :8], expected)


def test_offsets_tell_the_first_pass_whatever_the_row_order():
    with pytest.warns(FitWarning, match="repeats an hour"):
        curves = days(pd.date_range("2024-11-03", periods=4, freq="h", tz=NEW_YORK)[::-1])
    assert curves.values[0, :3].tolist() == [3, 2, 0]


def test_records_in_a_skipped_hour_are_kept_and_reported():
    with pytest.warns(FitWarning, match="1 records fall in it"):
        curves = days(pd.date_range("2024-03-10", periods=4, freq="h"), timezone=NEW_YORK)
    assert curves.values[0, :4].tolist() == [0, 1, 2, 3]


def test_epochs_need_not_start_on_the_hour():
    assert days(NIGHT + pd.Timedelta("30min")).grid[0] == 30
    minutes = pd.date_range("2024-01-12 00:01:17", periods=3, freq="min")
    assert_array_equal(days(minutes).values[0, :5], [nan, 0, 1, 2, nan])


def test_jitter_is_removed_and_reported():
    jitter = pd.to_timedelta([-1, 0, 0, 1, 0, 0, 0, 0], "s")
    with pytest.warns(FitWarning, match="off the beat of 60 s"):
        curves = days(pd.date_range("2024-01-12", periods=8, freq="min") + jitter)
    assert curves.values.shape == (1, 1440) and curves.values[0, :8].tolist() == list(range(8))


@pytest.mark.parametrize(
    "times, message",
    [
        (NIGHT.insert(3, pd.Timestamp("1970-01-01")), "1970-01-01 00:00:00 in row 3.*54 years"),
        (NIGHT.insert(3, NIGHT[2]), "2024-01-13 00:00:00 is repeated"),
        (NIGHT.append(NIGHT), "16 repeats"),
        (NIGHT.insert(3, pd.NaT), "nothing in row 3"),
        (["13/01/2024 08:00", "01/14/2024 08:00"], "no date in the order"),
        (["2024-02-28 08:00", "2024-02-30 08:00"], "'2024-02-30 08:00' in row 1"),
        (["2024-02-28 08:00", "2024-02-28 8:61"], "not a timestamp"),
        (["2024-02-28 08:00Z", "2024-02-28 09:00"], "offset from UTC"),
        (["2024-02-27", "2024-02-28"], "two times of day"),
        (["0024-02-28 08:00", "0024-02-28 09:00"], "centuries away"),
        ([1.7e9, 1.7e9 + 60], "Unix time"),
        (pd.date_range("2024-01-01", periods=9, freq="10ms"), "8,640,000 points"),
    ],
)
def test_bad_timestamps(times, message):
    with pytest.raises(InputError, match=message):
        days(times)


def test_counts_over_different_epochs_are_not_mixed():
    halves = pd.date_range("2024-01-12", periods=16, freq="30min")
    with pytest.raises(InputError, match="epochs differ"):
        days(NIGHT.append(halves), subject=[1] * 16 + [2] * 16)


def test_a_day_split_over_two_files_is_one_curve(tmp_path):
    frame = pd.DataFrame({"id": 1, "at": NIGHT, "y": range(16)})
    frame[:5].to_csv(tmp_path / "b.csv", index=False)
    frame[5:].to_csv(tmp_path / "a.csv", index=False)
    curves = read_curves(tmp_path, "id", time="at", value="y")
    assert_array_equal(curves.values, days(NIGHT).values)


def test_a_folder_of_actilife_exports_in_several_styles(tmp_path):
    counts = "1,0,0,4\n2,0,0,5\n3,0,0,6\n"
    stamps = ["01/02/2023,23:59:00", "01/02/2023,23:59:30", "02/02/2023,00:00:00"]
    dated = "".join(f"{s},{row}\n" for s, row in zip(stamps, counts.split(), strict=True))
    names = "Axis1,Axis2,Axis3,Steps\n"
    for name, rows in enumerate([counts, names + counts, dated, "Date, Time, " + names + dated]):
        (tmp_path / f"p{name}.csv").write_text(actilife(rows, "01/02/2023", "dd/MM/yyyy"))
    curves = read_curves(tmp_path)
    assert curves.subject.unique().tolist() == ["p0", "p1", "p2", "p3"]
    assert dates(curves) == ["2023-02-01", "2023-02-02"] * 4
    assert curves.values.reshape(4, -1)[:, 2878:2881].tolist() == [[1, 2, 3]] * 4
    assert np.nansum(read_curves(tmp_path, value="steps").values) == 4 * 15


def test_actilifes_steady_clock_follows_a_named_zone(tmp_path):
    path = tmp_path / "p.csv"
    path.write_text(actilife("1\n2\n3\n", "3/10/2024", epoch="01:00:00", mode=0, start="00:00:00"))
    assert read_curves(path).values[0, :3].tolist() == [1, 2, 3]
    with pytest.warns(FitWarning, match="skips an hour"):
        assert_array_equal(read_curves(path, timezone=NEW_YORK).values[0, :4], [1, 2, nan, 3])


@pytest.mark.parametrize(
    "content, message",
    [
        (actilife("1,2\n3,4\n"), r"2 unnamed columns, but its mode \(13\)"),
        (actilife("1,2,3,4\n", epoch="00:00:00"), "raw acceleration"),
        (actilife(""), "no rows"),
        ("ActivityMinute,Steps\n01/10/2017 23:59,1\n02/10/2017 00:00,2\n", "dayfirst="),
    ],
)
def test_bad_exports(tmp_path, content, message):
    (tmp_path / "p.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_curves(tmp_path)


def test_merged_fitabase_export_with_a_row_an_hour(tmp_path):
    header = "Id,ActivityHour," + ",".join(f"Steps{k:02}" for k in range(60))
    minutes = ",".join(map(str, range(60)))
    (tmp_path / "m.csv").write_text(f"{header}\n42,4/12/2016 1:00:00 PM,{minutes}\n")
    curves = read_curves(tmp_path / "m.csv")
    assert curves.subject.tolist() == [42] and dates(curves) == ["2016-04-12"]
    assert curves.values[0, 780:840].tolist() == list(range(60))


@pytest.mark.parametrize(
    "name, skip, separator, column, first_day, start, shape",
    [
        ("actilife_15s_no_names.csv", 10, ",", 0, "2013-08-26", 9 * 240, (1, 5760)),
        ("actilife_30s_semicolon.csv", 11, ";", 2, "2023-02-20", 9 * 120, (4, 2880)),
        ("actilife_60s.csv", 11, ",", 0, "2018-07-13", 600, (8, 1440)),
        ("fitabase_minute_steps.csv", 1, ",", 1, "2017-10-01", 0, (8, 1440)),
        ("nhanes_one_person.txt", 2, "\t", 6, "1", 0, (7, 1440)),
    ],
)
def test_real_exports_keep_every_record(
    shared, name, skip, separator, column, first_day, start, shape
):
    path = shared / "data" / "devices" / name
    records = [
        float(line.split(separator)[column]) for line in path.read_text().splitlines()[skip:]
    ]
    curves = read_curves(path)
    expected = np.full(shape, nan)
    expected.ravel()[start : start + len(records)] = records
    assert_array_equal(curves.values, expected)
    assert dates(curves)[0] == first_day and curves.subject[0] == path.stem and curves.time_of_day


def test_nhanes_minutes_with_explicit_columns(shared):
    path = shared / "data" / "devices" / "nhanes_one_person.txt"
    curves = read_curves(path, visit="PAXDAY", time="PAXN", value="PAXINTEN")
    counts = pd.read_csv(shared / "data" / "nhanes_counts.csv.gz", nrows=1)
    assert_array_equal(curves.values[0], counts.loc[0, "t0000":])
