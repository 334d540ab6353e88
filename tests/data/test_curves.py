import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gmfpca import Curves, InputError

VALUES = np.arange(12.0).reshape(4, 3)
SUBJECT = ["b", "a", "b", "a"]


def changed(row, column, value, base=VALUES):
    values = base.copy()
    values[row, column] = value
    return values


def test_visits_are_numbered_in_order_within_subjects():
    curves = Curves(VALUES, SUBJECT)
    assert curves.visit.tolist() == [1, 1, 2, 2]
    assert curves.grid.tolist() == [0, 1, 2]
    assert "4 curves of 2 subjects on 3 points" in repr(curves)


@pytest.mark.parametrize(
    "labels",
    [
        [7, 3, 7, 3],
        ["007", "7", "007", "7"],
        [1, "1", 1, "1"],
        [(1, "a"), (1, "b"), (1, "a"), (1, "b")],
        [dt.date(2020, 1, day) for day in (2, 1, 2, 1)],
        pd.to_datetime(["2020-01-02", "2020-01-01"] * 2),
        pd.Categorical(SUBJECT),
        pd.Series([2**62 + 1, 2**62] * 2, index=[9, 8, 7, 6], dtype="Int64"),
    ],
)
def test_labels_of_any_type_are_kept(labels):
    curves = Curves(VALUES, labels)
    assert curves.subject.tolist() == list(labels)
    assert curves.visit.tolist() == [1, 1, 2, 2]
    assert curves[[3, 0]].subject.tolist() == list(labels)[::-3]


def test_formulas_can_name_label_columns_and_covariates():
    visit = pd.DataFrame({"session": [1, 1, 1, 2], "trial": [1, 1, 2, 1]}, index=[5, 6, 7, 8])
    curves = Curves(VALUES, pd.Series(SUBJECT, name="id"), visit, covariates={"age": [1, 2, 1, 2]})
    assert curves.visit.tolist() == [(1, 1), (1, 1), (1, 2), (2, 1)]
    assert list(curves[2:].table) == ["id", "session", "trial", "age", "subject", "visit"]
    assert curves[2:].table["trial"].tolist() == [2, 1]


def test_a_memory_map_is_neither_copied_nor_writable(tmp_path):
    np.save(tmp_path / "y.npy", VALUES.astype(np.uint8))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r+")
    curves = Curves(mapped, SUBJECT)
    assert np.shares_memory(curves[1:].values, mapped)
    with pytest.raises(ValueError, match="read-only"):
        curves.values[0, 0] = 1
    assert mapped.flags.writeable


@pytest.mark.parametrize(
    "values",
    [
        [[1, None], [0, 1]],
        np.ma.masked_equal([[1, 9], [0, 1]], 9),
        pd.DataFrame({"a": [1, 0], "b": [None, 1]}, dtype="Int64"),
        pd.DataFrame({"a": [True, False], "b": [None, True]}, dtype="boolean"),
    ],
)
def test_every_spelling_of_missing_becomes_nan(values):
    assert_array_equal(Curves(values, [1, 2]).values, [[1, np.nan], [0, 1]])


@pytest.mark.parametrize("start, expected", [(0, True), (1, True), (2, False)])
def test_1440_minutes_are_a_day(start, expected):
    curves = Curves(np.zeros((1, 1440)), [1], grid=np.arange(1440) + start)
    assert curves.time_of_day is expected


@pytest.mark.parametrize(
    "rows",
    [[1, 3], [-3, -1], slice(1, None, 2), np.array(SUBJECT) == "a", pd.array([False, True] * 2)],
)
@pytest.mark.parametrize("trials", [20, [20, 21, 22], [20, 21, 22, 23], VALUES + 1])
def test_selection_keeps_everything_aligned(rows, trials):
    curves = Curves(VALUES, SUBJECT, covariates={"x": [0, 1, 2, 3]}, trials=trials)
    chosen = curves[rows]
    assert_array_equal(chosen.values, VALUES[[1, 3]])
    assert_array_equal(chosen.trials, curves.trials[[1, 3]])
    assert chosen.visit.tolist() == [1, 2]
    assert chosen.covariates["x"].tolist() == [1, 3]


def test_curves_survive_pickling_for_worker_processes():
    copy = pickle.loads(pickle.dumps(Curves(VALUES, SUBJECT, exposure=2.0)))
    assert_array_equal(copy.values / copy.exposure, VALUES / 2)


def test_sizes_are_free_where_nothing_is_observed():
    curves = Curves(changed(1, 1, np.nan), SUBJECT, trials=changed(1, 1, np.nan))
    assert curves.trials[0, 0] == 0


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"values": changed(2, 1, np.inf)}, r"inf in row 2, column 1 \(subject b, visit 2"),
        ({"values": [[1, 2], [3]]}, "rows of equal length"),
        ({"values": [["a", "1"]] * 4}, "convert it to numbers"),
        ({"values": np.zeros(4)}, "give a matrix"),
        ({"values": np.zeros((4, 0))}, "give a matrix"),
        ({"subject": ["a", "b"]}, "2 labels but values has 4 rows"),
        ({"subject": "abcd"}, "one label for each curve"),
        ({"subject": ["a", None, "b", "b"]}, "missing in row 1"),
        ({"subject": ["a", "a", " ", "b"]}, "missing in row 2"),
        ({"subject": [[1], [2], [3], [4]]}, "hashable"),
        ({"visit": [1, 2, np.nan, 3]}, "visit label .* missing in row 2"),
        ({"visit": pd.DataFrame(index=range(4))}, "without columns"),
        ({"visit": [1, 1, 2, 1]}, "Subject a, visit 1 is repeated, in rows 1 and 3"),
        ({"grid": [0, 2, 1]}, r"grid\[2\] = 1 follows 2"),
        ({"grid": np.array([2, 1, 3], np.uint8)}, "strictly increasing"),
        ({"grid": [0, 1]}, "one grid point for each column"),
        ({"grid": [0, np.nan, 2]}, r"grid\[1\] is not finite"),
        ({"covariates": {"x": [1, 2]}}, "use join"),
        ({"covariates": pd.DataFrame(np.ones((4, 2)), columns=["x", "x"])}, "two columns named"),
        ({"trials": 20.5}, "positive whole number"),
        ({"trials": [1, 2]}, r"trials has shape \(2,\)"),
        ({"exposure": changed(3, 2, 0)}, "exposure has 0 in row 3, column 2"),
        ({"values": np.ones((4, 4)), "trials": [1, 2, 3, 4]}, "over curves or over points"),
    ],
)
def test_bad_input_names_its_place(arguments, message):
    with pytest.raises(InputError, match=message):
        Curves(**({"values": VALUES, "subject": SUBJECT} | arguments))


@pytest.mark.parametrize(
    "rows, message",
    [
        ([True, False], "2 entries for 4"),
        ([False] * 4, "no curve"),
        ([], "no curve"),
        (slice(9, None), "no curve"),
        ("a", "select by label"),
        ([0.5], "takes positions"),
        (pd.array([True, None, True, True]), "True or False for each"),
        ((0, 1), "selects curves only"),
        ([0, 0], "repeated"),
    ],
)
def test_bad_selections(rows, message):
    with pytest.raises(InputError, match=message):
        Curves(VALUES, SUBJECT)[rows]
