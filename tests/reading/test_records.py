"""Stray times, sums over steps, codes for missing, and flags of non-wear."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from gmfpca import Curves, FitWarning, InputError, read_curves

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")

MIDNIGHT = pd.Timestamp("2024-01-12")


def records(times, y=None, subject=1, more=None, **options):
    y = np.arange(len(times)) if y is None else y
    frame = pd.DataFrame({"id": subject, "at": times, "y": y} | (more or {}))
    return Curves.from_frame(frame, "id", time="at", value="y", **options)


def stamps(seconds):
    return MIDNIGHT + pd.to_timedelta(seconds, "s")


@pytest.mark.parametrize("epoch", [15, 60, 300, 3600])
@pytest.mark.parametrize("row, share", [(0, 0.2), (0, 0.4), (7, 1 / 3), (7, 2 / 3), (7, -2 / 3)])
def test_one_stray_stamp_returns_to_its_own_cell(epoch, row, share):
    seconds = np.arange(12.0) * epoch
    seconds[row] += round(share * epoch)
    with pytest.warns(FitWarning, match=f"in row {row} .* off the beat of {epoch} s"):
        curves = records(stamps(seconds))
    assert_array_equal(curves.grid * 60, np.arange(0, 86400, epoch))
    assert_array_equal(curves.values[0, :13], [*range(12), nan])


def test_a_restart_off_the_beat_keeps_the_epoch():
    seconds = [*range(0, 600, 60), *range(926, 1300, 60)]
    with pytest.warns(FitWarning, match="as are 6 others"):
        curves = records(stamps(seconds))
    assert curves.values[0, 15:22].tolist() == list(range(10, 17)) and len(curves.grid) == 1440


@pytest.mark.parametrize(
    "seconds, subject",
    [
        ([*range(0, 1200, 60), 90], 1),  # an extra record
        ([0, 47, 100, 183, 240, 255, 330, 391], 1),  # irregular
        (np.arange(0, 1200, 60).repeat(4), 1),  # the seconds were lost
        ([*range(0, 1200, 60), *range(0, 1200, 15)], [1] * 20 + [2] * 80),  # two epochs
        (np.arange(6000) / 100, 1),  # too fine a grid
    ],
)
def test_the_advice_to_give_step_loses_nothing(seconds, subject):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The timestamp 2024")
        with pytest.raises((InputError, FitWarning), match="step="):
            records(stamps(seconds), y=1, subject=subject)
        warnings.simplefilter("ignore")
        assert np.nansum(records(stamps(seconds), 1, subject, step=1).values) == len(seconds)


@pytest.mark.parametrize("step", [1, "60s", "1 min", pd.Timedelta(1, "min")], ids=str)
def test_short_epochs_are_summed_and_a_gap_stays_missing(step):
    seconds = np.array([*range(0, 120, 15), *range(180, 330, 15)])
    with pytest.warns(FitWarning, match=r"1 epochs lack some .* sum to 33"):
        curves = records(stamps(seconds), step=step)
    assert_array_equal(curves.values[0, :7], [6, 22, nan, 38, 54, nan, nan])


def test_jitter_does_not_move_a_record_to_another_step():
    seconds = np.arange(0.0, 1200, 60)
    seconds[10] -= 1
    with pytest.warns(FitWarning, match="off the beat"):
        assert records(stamps(seconds), step=10).values[0, :2].tolist() == [45, 145]


def test_steps_keep_the_first_pass_through_a_repeated_hour():
    times = pd.date_range("2024-11-03", periods=24, freq="10min", tz="America/New_York")
    with pytest.warns(FitWarning, match="repeats an hour"):
        assert records(times, y=1, step=60).values[0, :3].tolist() == [6, 6, 6]


def test_exposure_records_how_much_of_a_step_was_observed():
    curves = records(np.arange(1, 9), [1, 2, nan, 4, 5, 6, nan, nan], step=2, exposure=0.5)
    assert curves.grid.tolist() == [1, 3, 5, 7]
    assert_array_equal(curves.values, [[3, 4, 11, nan]])
    assert_array_equal(curves.exposure, [[1, 0.5, 1, nan]])


def test_events_equal_a_histogram():
    rng = np.random.default_rng(0)
    times, trial = rng.uniform(-1, 2, 300), rng.integers(3, size=300)
    with pytest.warns(FitWarning, match="taken for events"):
        curves = records(times, y=1, subject=trial, step=0.25)
    edges = np.linspace(-1, 2, 13)
    assert_array_equal(curves.grid, edges[:-1])
    assert_array_equal(
        curves.values, [np.histogram(times[trial == k], edges)[0] for k in curves.subject]
    )
    bursts = np.concatenate([start + np.arange(25) for start in range(7, 3000, 130)])
    with pytest.warns(FitWarning, match="taken for events"):
        assert records(stamps(bursts), y=1, step=1).values.sum() == len(bursts)


@pytest.mark.parametrize(
    "times, step, message",
    [
        (stamps(range(0, 6000, 300)), 1, "0.2 times the epoch"),
        (stamps(range(0, 900, 45)), 1, "1.33 times the epoch"),
        (stamps(range(0, 600, 60)), 7, "does not divide a day"),
        (stamps(range(0, 600, 60)), 60, "No epoch has all its records"),
        (range(9), "30s", "plain numbers"),
        (range(9), 1e-9, "beyond the limit"),
        *((range(9), step, "above 0") for step in (0, -1, nan, True, "60", "soon", [1])),
    ],
)
def test_bad_steps(times, step, message):
    with pytest.raises(InputError, match=message):
        records(times, step=step)


@pytest.mark.parametrize("typo, subjects", [(99999999, 1), (99999999, 3), (-999, 3), (590, 3)])
def test_a_mistyped_time_is_named(typo, subjects):
    times = np.tile(np.arange(60), subjects)
    times[17] = typo
    with pytest.raises(InputError, match=rf"time {typo} in row 17 .* from 0 to 59"):
        records(times, subject=np.arange(subjects).repeat(60))


def test_a_mistyped_column_name_is_named_and_a_logarithmic_grid_is_not():
    frame = pd.DataFrame([range(6)], columns=["id", "t1", "t2", "t99999999", "t4", "t5"])
    with pytest.raises(InputError, match="column name 't99999999'"):
        Curves.from_frame(frame, "id")
    for grid in (10.0 ** np.arange(7), np.array([0, 1, 2, 4, 8, 24, 168])):
        assert_array_equal(records(grid).grid, grid)
        assert_array_equal(records(np.tile(grid, 2), subject=[1] * 7 + [2] * 7).grid, grid)


@pytest.mark.parametrize(
    "header, row",
    [
        ("stamp,x1,x2,x3", "2024-01-12 08:{k:02},1,2,3"),
        ("Date,Time,v1,v2,v3,v4,v5,v6,v7,v8", "2024-01-12,8:{k:02} AM,1,2,3,4,5,6,7,8"),
        ("seconds,y1,y2,y3", "{k},1,2,3"),
        ("Axis1,Axis2,Axis3,Steps", "1,2,3,{k}"),
        ("at," + ",".join(f"eeg{n}" for n in range(32)), "08:00:{k:02}" + ",1" * 32),
    ],
)
def test_channels_are_not_taken_for_a_grid(tmp_path, header, row):
    (tmp_path / "p.csv").write_text("\n".join([header, *(row.format(k=k) for k in range(9))]))
    with pytest.raises(InputError, match=r"channels.*time= and value=") as refusal:
        read_curves(tmp_path)
    assert len(read_curves(tmp_path, columns=str(refusal.value).split("'")[-2])) == 9


def test_a_curve_may_have_a_time_of_its_start():
    for prefix, n in (("t", 3), ("y", 40)):
        frame = pd.DataFrame(np.ones((4, n))).add_prefix(prefix)
        frame = frame.assign(id=1, start=pd.date_range("2024-01-12 08:00", periods=4))
        assert Curves.from_frame(frame, "id").values.shape == (4, n)


def test_covariates_named_like_a_devices_columns_leave_a_table_wide():
    frame = pd.DataFrame(np.ones((4, 9))).add_prefix("t").assign(id=1, acc=0.5, axis1=2)
    frame["time"] = pd.date_range("2024-01-12 08:00", periods=4)
    assert Curves.from_frame(frame, "id").values.shape == (4, 9)


def test_codes_for_missing_touch_only_the_measurements(tmp_path):
    (tmp_path / "p.csv").write_text("id,age,t1,t2,t3\n99,99,99,-0.01,Err\n2,50,1,99.0,3\n")
    with pytest.raises(InputError, match=r"'Err' in line 2.*missing='Err'"):
        read_curves(tmp_path, "id")
    curves = read_curves(tmp_path, "id", missing=[99, "-0.01", "err"])
    assert_array_equal(curves.values, [[nan, nan, nan], [1, nan, 3]])
    assert curves.subject.tolist() == [99, 2] and curves.covariates["age"].tolist() == [99, 50]
    single = np.float32([-0.01, 1, 2])
    assert_array_equal(records(range(3), single, missing=-0.01).values, [[nan, 1, 2]])


@pytest.mark.parametrize("flags", [[0, 1, nan], [False, True, False], ["w", "nw", "wear"]])
def test_nonwear_hides_where_it_is_set(flags):
    curves = records(range(3), more={"off": flags}, nonwear="off")
    assert_array_equal(curves.values, [[0, nan, 2]])
    assert curves.covariates.empty


def test_nonwear_warns_of_a_name_that_means_the_opposite():
    with pytest.warns(FitWarning, match="opposite; if so, use wear="):
        records(range(3), more={"worn": [1, 1, 0]}, nonwear="worn")
    with pytest.raises(InputError, match=r"Every value is missing.*nonwear="):
        records(range(3), more={"off": 1}, nonwear="off")


def test_seconds_after_midnight_are_not_taken_for_serial_dates():
    frame = pd.DataFrame({"id": 1, "time": 45_000 + np.arange(9) / 100, "y": 1})
    with pytest.raises(InputError, match="serial date; give timezone="):
        Curves.from_frame(frame, "id", time="time", value="y")
    rounded = frame.assign(time=(45_000 + np.arange(9) / 1440).round(5), y=range(9))
    curves = Curves.from_frame(rounded, "id", time="time", value="y")
    assert curves.values[0, :9].tolist() == list(range(9)) and len(curves.grid) == 1440
    assert curves.visit[0] == pd.Timestamp("2023-03-15")


def test_a_mean_takes_what_was_observed_on_the_grid_of_a_sum():
    frame = pd.DataFrame(
        {"id": 1, "t": [*range(1, 10), 13], "y": [1, 2, 6, nan, 4, 5, *[nan] * 3, 7]}
    )
    means = Curves.from_frame(frame, "id", time="t", value="y", step=3, aggregate="mean")
    assert_array_equal(means.values, [[3, 4.5, nan, nan, 7]])
    assert means.grid.tolist() == [1, 4, 7, 10, 13]


@pytest.mark.parametrize("aggregate", ["mean", "mode"])
def test_classes_take_the_most_frequent_and_of_ties_the_first(aggregate):
    stages = pd.Categorical.from_codes([0, 2, 2, 1, 2, 0, 0, 2, 1], [*"WLD"], ordered=True)
    frame = pd.DataFrame({"id": 1, "t": [*range(8), 12], "y": stages})[::-1]
    options = {"time": "t", "value": "y"}
    curves = Curves.from_frame(frame, "id", **options, step=4, aggregate=aggregate)
    assert_array_equal(curves.values, [[2, 2, nan, 1]])
    merged = Curves.from_frame(frame[1:], "id", **options).coarsen(4, "mode")
    assert merged.values.tolist() == [[2, 2]] and merged.classes == curves.classes == (*"WLD",)
    with pytest.raises(InputError, match="aggregate='mode'"):
        Curves.from_frame(frame, "id", **options, step=4)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"aggregate": "mean"}, "needs step="),
        ({"aggregate": "median", "step": 1}, "choose 'sum'"),
        ({"aggregate": "mean", "step": 1, "trials": 3}, "are summed"),
    ],
)
def test_a_bad_aggregate(options, message):
    with pytest.raises(InputError, match=message):
        records(stamps([0, 60]), **options)
