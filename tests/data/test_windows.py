"""Parts of the grid, classes, and curves as tables."""

import datetime as dt

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gmfpca import Curves, FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")
MINUTES = np.arange(4 * 1440).reshape(4, 1440)  # each value tells its row and its minute
DAYS = Curves(MINUTES, list("aaab"), [2, 1, 4, 1], exposure=MINUTES + 1)


@pytest.mark.parametrize("edges", [("08:00", "21:00"), (480, 1260), (dt.time(8), "21:00:00")])
def test_a_part_of_the_day_keeps_its_clock(edges):
    part = DAYS.between(*edges)
    assert part.time_of_day and part.grid.tolist() == list(range(480, 1260))
    assert_array_equal(part.values, MINUTES[:, 480:1260])
    assert_array_equal(part.exposure, part.values + 1)


def test_minutes_counted_from_one_and_other_grids():
    from_one = Curves(MINUTES, range(4), grid=np.arange(1, 1441))
    assert_array_equal(from_one.between("08:00", "24:00").values, MINUTES[:, 480:])
    tenths = Curves(MINUTES[:, :11], range(4), grid=0.1 * np.arange(11))
    assert tenths.between(0.3, 0.6).values[0].tolist() == [3, 4, 5]
    for edges, message in [(("08:00", "21:00"), "not known to be time"), ((0.6, 0.3), "No grid")]:
        with pytest.raises(InputError, match=message):
            tenths.between(*edges)
    with pytest.raises(InputError, match="neither a number nor a time"):
        DAYS.between("8", "25:00")


def test_a_night_goes_on_with_the_next_days_morning():
    nights = DAYS.between("22:00", "06:00")
    assert nights.grid.tolist() == list(range(1320, 1800))
    assert_array_equal(nights.values[:, :120], MINUTES[:, 1320:])
    assert_array_equal(nights.values[1, 120:], MINUTES[0, :360])
    assert_array_equal(nights.exposure[1], nights.values[1] + 1)
    assert np.isnan(nights.values[[0, 2, 3], 120:]).all()
    assert nights.between("01:00", "02:00").values[1].tolist() == list(range(60, 120))
    own = DAYS.between("12:00", "12:00", day=False)
    assert_array_equal(own.values, np.roll(MINUTES, 720, axis=1))
    with pytest.warns(FitWarning, match="its own day's morning"):
        assert_array_equal(DAYS[2:].between("12:00", "12:00").values, own.values[2:])


def test_classes_start_at_their_cuts():
    curves = Curves([[0, 99.5, 100, 2019, 2020, np.nan]], [1])
    assert_array_equal(curves.classify([100, 2020]).values, [[0, 0, 1, 1, 2, np.nan]])
    for cuts in ([], [5, 5], [2020, 100], [np.nan]):
        with pytest.raises(InputError, match="increasing numbers"):
            curves.classify(cuts)


@pytest.mark.parametrize("trials", [None, [[9], [8], [7]], np.arange(12).reshape(3, 4) + 5])
@pytest.mark.parametrize("long", [False, True])
def test_a_frame_reads_back(long, trials):
    values = np.array([[0, 1, np.nan, 3], [4, 3, 2, 1], [1, 1, 2, 2]])
    options = {"grid": [0, 0.5, 1, 1.5], "covariates": {"age": [50, 50, 61]}, "trials": trials}
    curves = Curves(values, ["007", "007", "b"], **options)
    roles = {"time": "time", "value": "value"} if long else {}
    roles |= {} if trials is None else {"trials": "trials"}
    again = Curves.from_frame(curves.to_frame(long), "subject", "visit", **roles)
    for name in ("values", "grid", "subject", "visit", "covariates", "trials"):
        assert_array_equal(getattr(again, name), getattr(curves, name))


@pytest.mark.parametrize("window", [(-5, 2000), (0, 1441), (600, 2100), (-np.inf, 1500)])
def test_no_minute_stands_in_two_windows(window):
    days = Curves(np.zeros((2, 1440)), [1, 1])
    with pytest.raises(InputError, match="limit of a day, 1,440 minutes"):
        days.between(*window)
    assert len(days.between(600, 2040).grid) == len(days.between(-5, 1440).grid) == 1440
