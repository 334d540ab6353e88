"""Every way to give time and event reaches the right subject, or is refused."""

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca.regression.cox.follow_up import follow_up


def curves_of(subject, **covariates):
    return gmfpca.Curves(np.zeros((len(subject), 4)), subject, covariates=covariates or None)


@pytest.mark.parametrize(
    "labels", [["c", "a", "b"], [2, 0, 1], [30, 10, 20], [(2, 1), (1, 1), (1, 2)]]
)
def test_forms_agree(labels):
    order = [0, 1, 0, 2, 1]
    times = np.array([3.0, 1.0, 2.0])
    subject = pd.Series([labels[k] for k in order])
    curves = curves_of(subject, months=times[order])
    by_subject = pd.Series(times, pd.Index(labels)).sort_index()
    forms = [
        "months",
        times,
        list(times[order]),
        curves.covariates["months"],
        by_subject,
        by_subject.to_dict(),
        pd.Series(times[order], curves.subject).iloc[::-1],
        pd.array(times, dtype="Int64"),
    ]
    for form in forms:
        found = follow_up(curves, form, [True, False, True])
        assert list(found.index) == labels
        assert found.to_numpy().tolist() == [[3, 1], [1, 0], [2, 1]]


def test_absent_and_missing_values_are_nan():
    curves = curves_of(["a", "b", "c"])
    event = pd.array([True, None, False], dtype="boolean")
    found = follow_up(curves, pd.Series({"z": 9, "c": 2, "b": 1}), event)
    np.testing.assert_array_equal(found, [[np.nan, 1], [1, np.nan], [2, 0]])


@pytest.mark.parametrize(
    ("subject", "time", "message"),
    [
        (["a", "a", "b"], [1, 2, 3], "differs between the rows of subject a"),
        ([2, 0, 1], pd.Series([1, 2, 3]), "subjects or row numbers"),
        ([1, 2, 3], pd.Series([1, 2, 3], [0, 2, 7]), "subjects or row numbers"),
        ([1, 2, 3], pd.Series([1, 2, 3], ["1", "2", "3"]), "No subject is in the index"),
        ([1, 2], pd.to_datetime(["2020-01-01", "2021-01-01"]), "length of follow-up"),
        ([1, 2], [1, np.inf], "inf for subject 2"),
    ],
)
def test_doubtful_follow_up_is_refused(subject, time, message):
    with pytest.raises(gmfpca.InputError, match=message):
        follow_up(curves_of(subject), time, np.ones(len(subject)))
