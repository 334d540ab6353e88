"""Records that run through midnight while their dates do not say so."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gmfpca import Curves, FitWarning, InputError, read_curves

INPUTS = Path(__file__).parents[1] / "fixtures" / "inputs"

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")
NIGHTS = pd.read_csv(INPUTS / "nights_by_clock.csv")
OLD_DATE = pd.read_csv(INPUTS / "midnight_old_date.csv")


def nights(frame, **options):
    return Curves.from_frame(frame, "id", "night", time="clock", value="asleep", **options)


def hours(*curves):
    records = [(k, f"{hour % 24:02}:00", hour) for k, own in enumerate(curves) for hour in own]
    frame = pd.DataFrame(records, columns=["id", "clock", "hour"])
    return Curves.from_frame(frame, "id", time="clock", value="hour")


def test_nights_are_those_of_the_wide_table():
    curves = read_curves(
        INPUTS / "nights_by_clock.csv", "id", "night", time="clock", value="asleep"
    )
    assert_array_equal(curves.grid, np.arange(1320, 1860, 10))
    assert_array_equal(curves.values, NIGHTS["asleep"].to_numpy().reshape(4, 54))
    assert_array_equal(nights(NIGHTS, step=60).values, curves.values.reshape(4, 9, 6).sum(axis=2))
    events = Curves.from_events(NIGHTS, "id", "night", time="clock", value="asleep", step=10)
    assert_array_equal(events.values, curves.values)


@pytest.mark.parametrize("frame", [NIGHTS[::-1], NIGHTS.sample(frac=1, random_state=0)])
def test_nights_in_another_order(frame):
    curves = nights(frame)
    order = np.lexsort((curves.visit, curves.subject))
    assert_array_equal(curves.values[order], nights(NIGHTS).values)


def test_nights_sorted_from_midnight_could_be_days():
    with pytest.warns(FitWarning, match="each morning is put before its evening"):
        assert nights(NIGHTS.sort_values("clock")).grid[0] == 0


@pytest.mark.parametrize(
    "curves",
    [
        [range(12, 36)],  # noon to noon
        [range(1, 25)],  # the hours' ends
        [range(21, 29), range(25, 33), range(20, 24)],  # one starts after midnight
        [range(22, 30), range(10, 18)],  # night and day shifts
        [[*range(8, 21), 7]],  # a row that was added later
        [range(24), range(23, -1, -1)],
    ],
)
def test_each_hour_is_where_it_belongs(curves):
    read = hours(*curves)
    row, point = np.nonzero(np.isfinite(read.values))
    assert_array_equal(read.values[row, point] * 60, read.grid[point])
    assert len(row) == sum(map(len, curves))


def test_whole_days_from_different_starts():
    with pytest.warns(FitWarning, match="longer than a day"):
        assert hours(range(9, 33), range(12, 36)).grid[[0, -1]].tolist() == [540, 2100]


@pytest.mark.parametrize("order", [1, -1])
def test_midnight_with_the_old_date(order):
    for build in (Curves.from_frame, Curves.from_events):
        with pytest.warns(FitWarning, match="3 such records are moved"):
            curves = build(OLD_DATE[::order], "id", time="time", value="steps", step=60)
        assert sorted(np.nansum(curves.values, axis=1)) == [45, 497, 603, 654]
    with pytest.warns(FitWarning, match="2024-05-14 00:00:00 in line 25"):
        curves = read_curves(INPUTS / "midnight_old_date.csv", "id", time="time", value="steps")
    assert_array_equal(curves.values.ravel()[1:73], OLD_DATE["steps"])


def test_a_recording_that_starts_with_such_a_midnight():
    with pytest.warns(FitWarning, match="3 such records"):
        curves = Curves.from_frame(OLD_DATE[23:], "id", time="time", value="steps")
    assert_array_equal(curves.values.ravel()[:49], OLD_DATE["steps"][23:])


def test_other_jumps_of_a_day_are_refused():
    with pytest.raises(InputError, match=r"line 14 .* a day earlier \(4 such jumps"):
        read_curves(INPUTS / "nights_by_clock.csv", "id", time=["night", "clock"], value="asleep")
    for days, row in [(-1, 9), (1, 10)]:
        stamps = pd.Series(pd.date_range("2024-05-14", periods=24, freq="h"))
        stamps[9] += pd.Timedelta(days, "D")
        with pytest.raises(InputError, match=f"row {row} .* a day earlier"):
            Curves.from_frame(
                pd.DataFrame({"id": 1, "t": stamps, "y": 1}), "id", time="t", value="y"
            )
