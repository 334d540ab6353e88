"""Events counted in epochs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gmfpca import Curves, FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")


def test_spikes_make_each_trials_histogram():
    rng = np.random.default_rng(0)
    spikes = pd.DataFrame({"unit": rng.choice(["u", "v"], 900), "trial": rng.integers(0, 5, 900)})
    spikes = spikes.assign(t=rng.uniform(-1, 3, 900), size=rng.random(900), cue=spikes["trial"] % 2)
    options = {"time": "t", "step": 0.25, "window": (-0.5, 2)}
    counts = Curves.from_events(spikes, "unit", "trial", **options)
    sums = Curves.from_events(spikes, "unit", "trial", value="size", **options)
    edges = np.linspace(-0.5, 2, 11)
    for row, key in enumerate(zip(counts.subject, counts.visit, strict=True)):
        own = spikes.groupby(["unit", "trial"]).get_group(key)
        assert_array_equal(counts.values[row], np.histogram(own["t"], edges)[0])
        assert_allclose(sums.values[row], np.histogram(own["t"], edges, weights=own["size"])[0])
    assert_allclose(counts.grid, edges[:-1])
    assert_array_equal(counts.covariates, counts.visit.to_frame() % 2)
    assert f"{900 - counts.values.sum()} outside" in counts.preparation["description"][0]
    assert Curves.from_events(spikes, "unit", time="t", step=0.3).values.sum() == 900


def test_edges_and_silent_trials():
    spikes = pd.DataFrame({"id": 1, "trial": [1, 1, 1, 2, 3], "t": [0, 0.3, 0.5, 9, np.nan]})
    curves = Curves.from_events(spikes, "id", "trial", time="t", step=0.1, window=(0, 0.5))
    assert curves.values.tolist() == [[1, 0, 0, 1, 0], [0] * 5, [0] * 5]


def test_timestamps_make_days_or_nights():
    stamps = ["2024-03-01 23:59:59", "2024-03-02 00:00:10", "2024-03-02 00:00:40"]
    steps = pd.DataFrame({"id": "a", "at": stamps})
    days = Curves.from_events(steps, "id", time="at", step="30s")
    assert days.time_of_day and days.visit.day.tolist() == [1, 2]
    assert np.argwhere(days.values).tolist() == [[0, 2879], [1, 0], [1, 1]]
    night = Curves.from_events(steps, "id", time="at", step=60, window=("22:00", "02:00"))
    assert night.values.tolist() == [[0, 1, 2, 0]] and night.grid[-1] == 1500
    steps.loc[3] = ["a", "2024-03-05 10:00:00"]
    with pytest.warns(FitWarning, match="2 days without any event"):
        assert len(Curves.from_events(steps, "id", time="at", step=10)) == 3


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1, 2], {"step": 0}, "above 0"),
        ([1, 2], {"step": "30s"}, "own unit"),
        ([1, 2], {"step": 1e-9}, "beyond the limit"),
        ([1, 2], {"step": 2, "window": (0, 5)}, "does not divide"),
        ([1, 2], {"step": 1, "window": (5, 9)}, "No event lies"),
        ([1, 2], {"step": 1, "window": (9, 5)}, "end after it starts"),
        ([*range(30), 99999999], {"step": 1000}, "99999999"),
        (["2024-03-01 10:00", None], {"step": 1}, "has no time"),
    ],
)
def test_bad_events(times, options, message):
    with pytest.raises(InputError, match=message):
        Curves.from_events(pd.DataFrame({"id": 1, "t": times}), "id", time="t", **options)


@pytest.mark.parametrize("dtype", [np.float32, "Float32", float])
@pytest.mark.parametrize("step", [0.1, np.float32(0.1)], ids=["double", "single"])
@pytest.mark.parametrize("start", [0, -0.5, 3000])
def test_times_of_single_precision_keep_their_epochs(dtype, step, start):
    times = pd.Series(np.float32(start + np.arange(10) / 10)).astype(dtype)
    spikes = pd.DataFrame({"id": 1, "t": times, "y": np.arange(10)})
    for window in [(start, start + 1), None]:
        counts = Curves.from_events(spikes, "id", time="t", step=step, window=window)
        assert counts.values.tolist() == [[1] * 10]
    for n, sums in [(1, list(range(10))), (2, [1, 5, 9, 13, 17])]:
        summed = Curves.from_frame(spikes, "id", time="t", value="y", step=n * step)
        assert summed.values.tolist() == [sums]


def test_the_allowance_for_singles_moves_no_other_event():
    times = np.random.default_rng(0).uniform(3000, 3001, 5000).astype(np.float32)
    spikes = pd.DataFrame({"id": 1, "t": times})
    counts = Curves.from_events(spikes, "id", time="t", step=1 / 64, window=(3000, 3001))
    assert_array_equal(
        counts.values[0],
        np.histogram(times, 3000 + np.arange(65) / 64)[0] - np.eye(64)[-1] * np.sum(times == 3001),
    )
    with pytest.raises(InputError, match=r"only to the nearest 0\.00024"):
        Curves.from_events(spikes, "id", time="t", step=1e-4)


def test_singles_match_doubles():
    times = np.r_[np.float32(np.arange(10) / 10), np.arange(10, dtype="f4") * np.float32(0.1)]
    frame = pd.DataFrame({"id": np.repeat([1, 2], 10), "t": times, "y": 0})
    curves = Curves.from_frame(frame, "id", time="t", value="y")
    assert curves.values.shape == (2, 10)
    late = Curves(curves.values, [1, 2], grid=np.float32(9000 + np.arange(10) / 10))
    assert late.between(9000.1, 9000.6).grid.tolist() == late.grid[1:6].tolist()
    flags = Curves(np.eye(2, 10), [1, 2], grid=9000 + np.arange(10) / 10)
    assert np.isnan(late.mask(flags).values).sum() == 2
    unix = frame.assign(t=np.float32(1.7e9 + 600 * np.arange(20)))
    with pytest.raises(InputError, match="only to 128 s"):
        Curves.from_frame(unix, "id", time="t", value="y", timezone="UTC")


@pytest.mark.parametrize("date", ["", "2024-03-01 "])
def test_a_window_that_starts_before_midnight(date):
    events = pd.DataFrame({"id": 1, "t": [f"{date}23:30", date.replace("01", "02") + "00:10"]})
    curves = Curves.from_events(events, "id", time="t", step=30, window=(-60, 60))
    assert curves.values.tolist() == [[0, 1, 1, 0]]
