"""Long tables in which each curve has its own times."""

import tracemalloc
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gmfpca
from gmfpca import Curves, FitWarning, InputError
from gmfpca.data.own_times import nearest_points, on_grid_of

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")


def mean(t):
    return 0.5 + np.sin(2 * np.pi * t)


def between(t):
    return np.sqrt(2) * np.cos(2 * np.pi * t)


def within(t):
    return np.sqrt(3) * (2 * t - 1)


def records(n_subjects, low=3, high=10, seed=0):
    rng = np.random.default_rng(seed)
    curve = np.arange(3 * n_subjects).repeat(rng.integers(low, high + 1, 3 * n_subjects))
    t, score = rng.random(len(curve)), rng.normal(0, 0.7, n_subjects)[curve // 3]
    eta = mean(t) + score * between(t) + rng.normal(0, 0.5, 3 * n_subjects)[curve] * within(t)
    outcomes = {"y": rng.normal(eta, 0.3), "n": rng.poisson(np.exp(eta)), "row": range(len(t))}
    return pd.DataFrame({"id": curve // 3, "day": curve % 3, "t": t, "score": score, **outcomes})


def read(frame, value="row", **options):
    columns = ["id", "day", "t", value, *options.values()]
    return Curves.from_frame(frame[columns], "id", "day", time="t", value=value, **options)


def moves(curves, times):
    """How far each row went; every row must be there once."""
    row, point = np.nonzero(np.isfinite(curves.values))
    rows = curves.values[row, point].astype(int)
    assert_array_equal(np.sort(rows), np.arange(len(times)))
    own = np.asarray(times, float)[rows]
    assert np.all(np.diff(own)[np.diff(row) == 0] > 0)
    return np.abs(curves.grid[point] - own)


def test_the_points_are_the_best_that_keep_the_order():
    rng, grid = np.random.default_rng(0), np.arange(8.0)
    times = np.sort(rng.uniform(0, 7, (60, 4)) ** 2 / 7, axis=1)
    points = nearest_points(times.ravel(), np.arange(60).repeat(4), grid).reshape(60, 4)
    choices = np.array(list(combinations(range(8), 4)))
    assert_array_equal(
        points, choices[((choices - times[:, None]) ** 2).sum(axis=2).argmin(axis=1)]
    )


@pytest.mark.parametrize("n_subjects, low, high", [(5200, 3, 10), (35, 900, 1100), (2, 3, 10)])
def test_every_row_is_kept_near_its_time_in_memory_like_the_rows(n_subjects, low, high):
    frame = records(n_subjects, low, high)
    tracemalloc.start()
    curves = read(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6 + 1000 * len(frame)
    assert_allclose(np.diff(curves.grid), np.diff(curves.grid)[0])
    moved = moves(curves, frame["t"])
    assert moved.max() <= 0.01 and moved.mean() < 0.001
    assert f"{moved.max():.2g} at most" in curves.preparation["description"][0]
    assert "own times" in repr(curves)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_times_that_nearly_coincide_get_neighbouring_points(dtype):
    frame = records(50, 10, 10)
    frame.loc[:7, "t"] = 0.5 + 1e-7 * np.arange(8)
    frame.loc[10:12, "t"] = 1 - 1e-7 * np.arange(3)
    frame = frame.astype({"t": dtype})
    assert moves(read(frame), frame["t"]).max() <= 0.01
    frame.loc[1, "t"] = 0.5
    with pytest.raises(InputError, match=r"Time 0\.5 is repeated"):
        read(frame)


@pytest.mark.parametrize("n_subjects", [20, 2000])
def test_whole_days_are_not_moved(n_subjects):
    frame = records(n_subjects, 3, 3)
    frame["t"] = np.floor(frame["t"] * 300) + 300 * (frame["row"] % 3)
    curves = read(frame)
    assert not moves(curves, frame["t"]).any() and set(np.diff(curves.grid)) == {1}


def test_skewed_times_get_a_finer_grid():
    frame = records(100)
    frame["t"] = np.random.default_rng(0).lognormal(size=len(frame))
    assert (
        moves(read(frame), frame["t"]).mean() < 0.01 * np.ptp(frame["t"].quantile([0.05, 0.95])) / 2
    )


def test_durations_of_many_days():
    frame = records(100)
    curves = read(frame.assign(t=pd.to_timedelta(400 * frame["t"], "D")))
    assert moves(curves, 400 * 1440 * frame["t"]).max() < 4 * 1440
    assert set(np.diff(curves.grid)) == {2000}


def test_shared_times_stay_the_grid():
    frame = records(40, 3, 3)
    weeks = np.array([0, 1, 2, 4, 8, 13, 26, 52, 104])
    frame["t"] = weeks[(frame["t"] * 3).astype(int) + 3 * (frame["row"] % 3)]
    assert_array_equal(read(frame).grid, weeks)


def test_a_diarys_timestamps():
    frame = records(30)
    frame["t"] = np.round(frame["t"] * 86399) / 60
    stamps = pd.Timestamp("2024-05-01") + pd.to_timedelta(1440 * frame["day"] + frame["t"], "min")
    diary = frame[["id", "row"]].assign(at=stamps.dt.round("s"))
    curves = Curves.from_frame(diary, "id", time="at", value="row")
    assert len(curves) == 90 and curves.time_of_day
    assert_array_equal(curves.grid, np.arange(0, 1440, 5))
    assert moves(curves, frame["t"]).max() <= 14.4


def test_times_that_no_grid_serves():
    frame = records(30)
    with pytest.raises(InputError, match=r"time 80 in row 4 .* far from the others"):
        read(frame.assign(t=frame["t"].mask(frame["row"] == 4, 80)))
    with pytest.warns(FitWarning, match="from each curve's start"):
        read(frame.assign(t=frame["t"] + 3 * frame["id"] + frame["day"]))
    crowded = pd.concat([records(2000, 3, 3), records(1, 5000, 5000).assign(id=-1)])
    with pytest.raises(InputError, match=r"subject -1.* limit of 2,794 points"):
        read(crowded)


@pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fit_finds_the_truth_and_scores_new_subjects(family, tmp_path):
    value, new = "y" if family == "gaussian" else "n", records(40, seed=1)
    curves = read(records(300), value)
    if family == "gaussian":
        fit = gmfpca.mfpca(curves, n_components=1)
    else:
        fit = gmfpca.fit(curves, family, n_components=1)
    # Three standard errors with 300 subjects: 0.05 for the mean, and 10% for a variance.
    assert np.sqrt(np.mean((fit.mean - mean(curves.grid)) ** 2)) < 0.15
    for level, function, variance in zip(
        fit.levels.values(), (between, within), (0.49, 0.25), strict=True
    ):
        assert abs(np.mean(level.eigenfunctions[1] * function(curves.grid))) > 0.95
        assert_allclose(level.eigenvalues[1], variance, rtol=0.3)

    gmfpca.save(fit, tmp_path / "fit.nc")
    fit = gmfpca.load(tmp_path / "fit.nc")
    assert fit.curves.steps == curves.steps
    scores = gmfpca.predict(fit, read(new[new["t"] < 0.9], value)).levels["subject"].scores[1]
    assert abs(np.corrcoef(scores, new.groupby("id")["score"].first())[0, 1]) > 0.9
    one = gmfpca.predict(fit, read(new[(new["id"] == 0) & (new["day"] == 0)], value))
    assert one.fitted().shape == (1, len(curves.grid))
    with pytest.raises(InputError, match=r"from the nearest free one .* between\(\)"):
        gmfpca.predict(fit, read(new.assign(t=new["t"] * 1.2), value))

    shown = gmfpca.plot.heatmap(curves[:50]).collections[0]
    assert_array_equal(shown.get_array(), curves.values[:50][np.isfinite(curves.values[:50])])
    lines = gmfpca.plot.profiles(fit, plt.subplots()[1]).lines
    assert all(np.isfinite(line.get_ydata()).all() for line in lines)
    plt.close("all")


def test_trials_move_with_their_values():
    frame = records(20).assign(size=lambda frame: frame["row"] + 1)
    curves = read(frame, trials="size")
    for each in (
        curves,
        on_grid_of(read(records(20, seed=1).assign(t=lambda f: f["t"] * 1.5)), curves),
    ):
        assert_array_equal(each.trials, each.values + 1)
