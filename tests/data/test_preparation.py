import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from gmfpca import Curves, FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")

VALUES = np.array([[0, 100, 99, nan], [5, 1, 200, 3], [nan, nan, 0, 100]])


def make(values=VALUES, subject=(7, 8, 7), **options):
    return Curves(values, pd.Series(subject, name="SEQN"), **options)


def test_threshold_includes_its_value_and_keeps_missing():
    expected = [[0, 1, 0, nan], [0, 0, 1, 0], [nan, nan, 0, 1]]
    assert_array_equal(make(exposure=2).threshold(100).values, expected)
    assert make(exposure=2).threshold(100).exposure is None


@pytest.mark.parametrize("x, total", [(-1, 3), (254.5, 1), (300, 0)])
def test_threshold_outside_the_range_of_bytes(x, total):
    assert make(np.array([[0], [254], [255]], np.uint8)).threshold(x).values.sum() == total


@pytest.mark.parametrize(
    "how, expected",
    [
        ("sum", [[100, nan], [6, 203], [nan, 100]]),
        ("mean", [[50, 99], [3, 101.5], [nan, 50]]),
        ("max", [[100, 99], [5, 200], [nan, 100]]),
    ],
)
def test_coarsen(how, expected):
    coarse = make(grid=[0, 5, 10, 15], time_of_day=True).coarsen(2, how)
    assert_array_equal(coarse.values, expected)
    assert coarse.grid.tolist() == [0, 10] and coarse.time_of_day and coarse.trials is None


def test_sums_of_bytes_do_not_overflow():
    assert make(np.full((3, 4), 200, np.uint8)).coarsen(4).values.tolist() == [[800]] * 3


def test_sums_of_binary_values_count_their_trials():
    binary = make().threshold(100)
    assert_array_equal(binary.coarsen(2).trials, np.full((3, 2), 2))
    assert_array_equal(binary.coarsen(2).coarsen(2).trials, [[2], [4], [2]])


def test_exposure_records_how_much_of_a_sum_was_observed():
    coarse = make(exposure=0.5).coarsen(2)
    assert_array_equal(coarse.values, [[100, 99], [6, 203], [nan, 100]])
    assert_array_equal(coarse.exposure, [[1, 0.5], [1, 1], [0, 1]])


def test_slices_of_a_large_matrix_join_up():
    values = np.random.default_rng(0).poisson(3, (800, 1440)).astype(np.int16)
    curves = Curves(values, np.arange(800))
    assert_allclose(curves.coarsen(10, "mean").values, values.reshape(800, 144, 10).mean(axis=2))
    assert_array_equal(curves.threshold(3).values, values >= 3)
    assert_array_equal(curves.mask(values == 0).values, np.where(values == 0, nan, values))


def test_mask_by_point_leaves_the_original_alone():
    curves = make()
    assert np.isnan(curves.mask([False, True, False, False]).values[:, 1]).all()
    assert curves.values[0, 1] == 100


def test_curves_of_flags_are_matched_by_label():
    flags = make([[0, 0, 0, 1], [nan, 0, 0, 0], [0, 1, 0, 0]], (7, 8, 7), visit=[2, 1, 1])
    expected = [[0, nan, 99, nan], [nan, 1, 200, 3], [nan, nan, 0, nan]]
    assert_array_equal(make().mask(flags).values, expected)


def test_keep_worn_counts_minutes_on_a_clock_and_points_elsewhere():
    assert make(grid=[0, 30, 60, 90], time_of_day=True).keep_worn(90).subject.tolist() == [7, 8]
    assert make(grid=[0, 30, 60, 90]).keep_worn(4).subject.tolist() == [8]
    ten_seconds = Curves(np.ones((1, 8640)), [1], grid=np.arange(8640) / 6, time_of_day=True)
    assert len(ten_seconds.keep_worn(1440)) == 1


@pytest.mark.parametrize(
    "table, on",
    [
        (pd.DataFrame({"SEQN": [9, 8, 7], "age": [1, 80, 70]}), None),
        (pd.DataFrame({"seqn ": [8.0, 7.0], "age": [80, 70]}), None),
        (pd.DataFrame({"who": ["008", "007"], "age": [80, 70]}), "WHO"),
        (pd.DataFrame({"who": [8, 7], "age": [80, 70]}).set_index("who"), None),
        (pd.DataFrame({"who": [8, 7], "age": [80, 70]}).set_index("who"), "who"),
    ],
)
@pytest.mark.parametrize("subject", [(7, 8, 7), (7.0, 8.0, 7.0)])
def test_join_matches_subjects(table, on, subject):
    joined = make(subject=subject, covariates={"x": [1, 2, 3]}).join(table, on)
    assert joined.covariates.to_dict("list") == {"x": [1, 2, 3], "age": [70, 80, 70]}


def test_join_matches_file_stems_with_numbers_unless_that_merges_subjects():
    table = pd.DataFrame({"SEQN": [8, 7], "age": [80, 70]})
    assert make(subject=("7", "8", "7")).join(table).covariates["age"].tolist() == [70, 80, 70]
    with pytest.raises(InputError, match="No subject is in table"):
        make(subject=("7", "007", "7")).join(table)


def test_join_on_several_subject_columns():
    labels = pd.DataFrame({"site": ["a", "b", "a"], "id": [1, 1, 1]})
    table = pd.DataFrame({"id": [1, 1], "site": ["b", "a"], "age": [80, 70]})
    assert Curves(VALUES, labels).join(table).covariates["age"].tolist() == [70, 80, 70]


def test_join_reports_absent_subjects():
    with pytest.warns(FitWarning, match="1 subjects, such as 8"):
        joined = make().join(pd.DataFrame({"SEQN": [7], "age": [70]}))
    assert_array_equal(joined.covariates["age"], [70, nan, 70])


def test_join_does_not_take_row_numbers_for_subjects_in_silence():
    filtered = pd.DataFrame({"who": [1, 2, 3], "age": [5, 6, 7]}, index=[0, 7, 8])
    with pytest.warns(FitWarning, match="row numbers"):
        make().join(filtered)


@pytest.mark.parametrize(
    "method, arguments, message",
    [
        ("threshold", ["100"], "must be a number"),
        ("coarsen", [3], "divides the 4 grid points, such as 2, 4"),
        ("coarsen", [2.0], "whole number"),
        ("coarsen", [2, "median"], "choose 'sum'"),
        ("mask", [[True, False]], "one flag for each point"),
        ("mask", [[0, 2, 0, 0]], "only True and False"),
        ("mask", [make(np.zeros((3, 4)), (7, 9, 7))], "no curve for subject 8"),
        ("mask", [make(np.zeros((3, 2)))], "another grid"),
        ("keep_worn", [5], "the most worn has 4"),
        ("keep_worn", ["600"], "give a number"),
        ("join", ["subjects.csv"], "read_table"),
        ("join", [pd.DataFrame({"id": [7]})], "name its subject column"),
        ("join", [pd.DataFrame({"id": [7]}), "who"], "not a column"),
        ("join", [pd.DataFrame({"SEQN": [7, 7]})], "several rows for subject 7"),
        ("join", [pd.DataFrame({"SEQN": [7, 8], "visit": [1, 1]})], "already have"),
    ],
)
def test_bad_arguments(method, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(make(), method)(*arguments)


def test_a_table_joined_again_adds_only_what_is_new():
    table = pd.DataFrame({"SEQN": [7, 8], "age": [50, nan], "sex": ["f", "m"]})
    again = make().join(table).join(table.assign(died=[0, 1]))
    assert list(again.covariates) == ["age", "sex", "died"]
    with pytest.raises(InputError, match=r"\['age'\], with other values"):
        again.join(table.assign(age=[50, 60]))
