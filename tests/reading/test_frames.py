"""Wide and long tables: which columns are the curve, and where each cell goes."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from gmfpca import Curves, FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")


def wide(names):
    names = names.split() if isinstance(names, str) else names
    frame = pd.DataFrame([range(len(names))] * 2, columns=names)
    return pd.concat([pd.DataFrame({"id": ["a", "b"]}), frame], axis=1)


def long(**changes):
    columns = {"id": list("baab"), "day": 1, "s": [0.5, 0.5, 0, 1], "y": [1, 2, 3, 4]}
    return pd.DataFrame(columns | changes)


def from_long(frame, **options):
    return Curves.from_frame(frame, "id", "day", **({"time": "s", "value": "y"} | options))


@pytest.mark.parametrize(
    "names, grid, time_of_day",
    [
        ("t0000 t0001 t0002", [0, 1, 2], False),
        ("MIN1 MIN2 MIN3", [1, 2, 3], False),
        ("Y.1 Y.2 Y.3", [1, 2, 3], False),
        ([f"Y1.{k}" for k in range(1, 12)], list(range(1, 12)), False),
        ("0 0.25 1", [0, 0.25, 1], False),
        ([-0.5, 0, 1e-5], [-0.5, 0, 1e-5], False),
        ("X0.1 X0.2 X0.3", [0.1, 0.2, 0.3], False),
        ("t-1 t0 t1", [-1, 0, 1], False),
        ("min-1 min-2 min-3", [1, 2, 3], False),
        ("5ms 10ms 15ms", [5, 10, 15], False),
        ("08:30 09:00 09:00:30", [510, 540, 540.5], True),
        (["12:00 AM", "8:30 am", "12:00 PM"], [0, 510, 720], True),
        ("23:00 23:30 00:00", [1380, 1410, 1440], True),
        ("X08.30 X09.00 X09.30", [510, 540, 570], True),
    ],
)
def test_names_give_the_grid(names, grid, time_of_day):
    curves = Curves.from_frame(wide(names), "id")
    assert curves.grid.tolist() == grid and curves.time_of_day is time_of_day
    assert curves.values[0].tolist() == list(range(len(grid)))


def test_columns_in_alphabetical_order_are_put_in_grid_order():
    assert Curves.from_frame(wide("t1 t10 t2"), "id").values[0].tolist() == [0, 2, 1]


def test_a_short_run_of_covariates_is_not_the_curve():
    rates = [f"lick_rate_{k:03}" for k in (50, 100, 150, 200)]
    curves = Curves.from_frame(wide([*rates, *(f"t{k}" for k in range(7))]), "id")
    assert list(curves.covariates) == rates
    with pytest.raises(InputError, match="columns='t0:t2'"):
        Curves.from_frame(wide([*rates, "t0", "t1", "t2"]), "id")


@pytest.mark.parametrize("columns", ["b1:b3", " B1 : B3", "b", ["b1", "B2", "b3"], ["b1:b3"]])
def test_ways_to_choose_columns(columns):
    curves = Curves.from_frame(wide("a1 a2 a3 b1 b2 b3"), "ID", columns=columns)
    assert curves.values[0].tolist() == [3, 4, 5] and list(curves.covariates) == ["a1", "a2", "a3"]


def test_ranges_of_clock_times_and_of_words():
    clocked = Curves.from_frame(wide("08:00 09:00 10:00"), "id", columns="09:00:10:00")
    assert clocked.grid.tolist() == [540, 600]
    assert Curves.from_frame(wide("am noon pm"), "id", columns="am:pm").grid.tolist() == [0, 1, 2]


def test_a_misspelt_column_inside_the_run_is_reported():
    with pytest.warns(FitWarning, match="interrupted by 'tl'"):
        Curves.from_frame(wide("t0 tl t2 t3"), "id")


def test_index_levels_and_array_cells_are_columns():
    frame = pd.DataFrame({"id": [1, 2], "Y": [np.arange(3), np.ones(3)]}).set_index("id")
    curves = Curves.from_frame(frame, "id")
    assert curves.values.tolist() == [[0, 1, 2], [1, 1, 1]] and curves.subject.tolist() == [1, 2]


def test_wide_trials_and_wear():
    frame = wide("y1 y2 n1 n2").assign(w1=["w", "nw"], w2=[True, None])
    curves = Curves.from_frame(frame, "id", trials="n", wear="w1:w2")
    assert_array_equal(curves.values, [[0, 1], [nan, nan]])
    assert curves.trials.tolist() == [[2, 3]] * 2 and curves.covariates.empty
    by_curve = Curves.from_frame(wide("y1 y2").assign(e=[2, 3]), "id", exposure="e")
    assert by_curve.exposure.tolist() == [[2, 2], [3, 3]]


@pytest.mark.parametrize(
    "names, options, message",
    [
        ("age bmi", {}, "No run of columns"),
        ("ALQ101 ALQ110 ALQ130", {}, "No run of columns"),
        ("a1 a2 a3 b1 b2 b3", {}, "Two runs"),
        ("t1 t01 t2", {}, "same grid point"),
        ("t1 t2", {"columns": "t1:t9"}, "'t9' is not a column"),
        ("t1 t2", {"columns": "id:t2"}, "another role"),
        ("t1 t2", {"columns": ["t1", "t1"]}, "each once"),
        ("t1 t2", {"columns": "t", "time": "t1"}, "wide table, or"),
        ("t1 t2 t3 n1 n2", {"trials": "n"}, "2 columns but the curves have 3"),
        ("t1 t2 w", {"wear": "w"}, "'w' has 2 in row 0"),
        ("t1 t2", {"sheet": 1}, "not an option here"),
        ("t1 t2 Day DAY", {"visit": "day"}, "spell it exactly"),
    ],
)
def test_bad_wide_tables(names, options, message):
    with pytest.raises(InputError, match=message):
        Curves.from_frame(wide(names), "id", **options)


def test_long_records_land_in_their_cells():
    frame = long(n=[5, 6, 7, 8], on=[1, 1, 1, 0], age=[nan, 30, 30, 40])
    original = frame.copy()
    curves = from_long(frame, trials="n", wear="on")
    assert_array_equal(curves.values, [[nan, 1, nan], [3, 2, nan]])
    assert_array_equal(curves.trials, [[nan, 5, 8], [7, 6, nan]])
    assert curves.subject.tolist() == ["b", "a"] and curves.grid.tolist() == [0, 0.5, 1]
    assert curves.covariates.to_dict("list") == {"age": [40, 30]}
    pd.testing.assert_frame_equal(frame, original)


def test_rounding_noise_does_not_split_a_grid_point():
    assert len(from_long(long(s=[0.3, 0.1 + 0.2, 0, 0])).grid) == 2


@pytest.mark.parametrize(
    "times", [["8:30 AM", "08:30", "0:00", "1:00 pm"], pd.to_timedelta([510, 510, 0, 780], "min")]
)
def test_long_clock_times(times):
    curves = from_long(long(s=times))
    assert curves.grid.tolist() == [0, 510, 780] and curves.time_of_day


def test_doubtful_long_tables_warn():
    with pytest.warns(FitWarning, match="vary within a curve.*'light'"):
        assert from_long(long(light=[1, 2, 3, 4])).covariates.empty


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"s": [1, 2, 2, 3]}, {}, "Time 2 is repeated for subject a, visit 1, in row 1 .* row 2"),
        ({"s": [1, nan, 2, 3]}, {}, "nothing in row 1"),
        ({"s": list("wxyz")}, {}, "needs numbers"),
        ({"y": [1, 2, "many", 4]}, {}, "'many' in row 2"),
        ({"day": [1, 1, 1, None]}, {}, "missing in row 3"),
        ({}, {"value": None}, "both time= and value="),
        ({}, {"value": "s"}, "another role"),
    ],
)
def test_bad_long_tables(changes, options, message):
    with pytest.raises(InputError, match=message):
        from_long(long(**changes), **options)
