"""Non-wear and valid days."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gmfpca import Curves, FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning")


def day_of(*runs):
    """A day of 500 counts a minute, with these (minutes, count) from minute 200."""
    counts, middle = np.full(1440, 500.0), np.concatenate([np.full(n, x) for n, x in runs])
    counts[200 : 200 + len(middle)] = middle
    return counts


def hidden(curves, *rule, **options):
    return np.isnan(curves.mask_nonwear(*rule, **options).values) & ~np.isnan(curves.values)


@pytest.mark.parametrize(
    ("runs", "choi", "troiano"),
    [
        ([(59, 0)], 0, 0),
        ([(60, 0)], 0, 60),
        ([(89, 0)], 0, 89),
        ([(90, 0)], 90, 90),
        ([(30, 0), (2, 100), (58, 0)], 90, 90),
        ([(30, 0), (2, 101), (58, 0)], 90, 0),
        ([(29, 0), (2, 5), (80, 0)], 0, 111),
        ([(50, 0), (3, 5), (50, 0)], 0, 0),
        ([(58, 0), (2, 5)], 0, 0),
        ([(29, 0), (1, np.nan), (30, 0)], 30, 0),
    ],
)
def test_the_published_rules(runs, choi, troiano):
    curves = Curves([day_of(*runs)], [1])
    assert (hidden(curves).sum(), hidden(curves, "troiano").sum()) == (choi, troiano)


def plain_troiano(counts):
    """Walk through the minutes, as the rule's description does."""
    off, start, last, burst = np.zeros(len(counts), bool), None, 0, 0
    for minute, count in enumerate([*counts, np.nan]):
        burst = 0 if count == 0 else burst + 1
        if count == 0:
            start, last = minute if start is None else start, minute
        elif start is not None and (burst == 3 or not count <= 100):
            off[start : last + 1], start = last + 1 - start >= 60, None
    return off


def test_troianos_rule_against_a_walk_through_shuffled_days():
    rng = np.random.default_rng(0)
    counts = rng.choice([0, 40, 100, 300, np.nan], (400, 1440), p=[0.9, 0.06, 0.03, 0.009, 0.001])
    subject, day = np.divmod(np.arange(400), 8)
    order = rng.permutation(400)
    expected = np.vstack([plain_troiano(week) for week in counts.reshape(50, -1)]).reshape(400, -1)
    found = hidden(Curves(counts[order], subject[order], day[order]), "troiano")
    assert 0.5 < expected.mean() < 0.95
    assert_array_equal(found, expected[order])


def test_choi_agrees_with_r_on_nhanes(shared):
    reference = json.loads((shared / "reference/choi_nhanes.json").read_text())
    pieces = pd.read_csv(shared / "data/nhanes_counts.csv.gz", nrows=1000)
    table = pieces[pieces["SEQN"].isin([entry["SEQN"] for entry in reference])]
    expected = np.zeros((30, 7 * 1440), bool)
    for row, entry in zip(expected, reference, strict=True):
        for start, stop in entry["nonwear"]:
            row[start:stop] = True
    for visit in ("day", "weekday"):
        found = hidden(Curves.from_frame(table, "SEQN", visit))
        assert np.mean(found.reshape(30, -1) == expected) > 0.9998


def two_days(visit, **options):
    counts = np.full((2, 1440), 7)
    counts[0, -70:] = counts[1, :25] = 0
    return Curves(counts, ["a", "a"], visit, **options)


@pytest.mark.parametrize(
    ("visit", "covariates", "joined"),
    [
        (None, None, True),
        ([4, 6], None, False),
        ([7, 1], None, True),
        (["Sun", "Mon"], None, True),
        (["Sunday", "Tuesday"], None, False),
        (["day 9", "day 10"], None, True),
        ([dt.date(2024, 2, 29), dt.date(2024, 3, 1)], None, True),
        (["2024-03-01", "2024-02-29"], None, False),
        (None, {"Day": [2, 5]}, False),
        ([1, 2], {"date": pd.to_datetime(["2024-01-01", "2025-01-02"])}, False),
        (pd.DataFrame({"wave": [1, 2], "day": [1, 2]}), None, False),
    ],
)
def test_a_run_crosses_midnight_only_into_the_next_day(visit, covariates, joined):
    curves = two_days(visit, covariates=covariates)
    assert hidden(curves).sum(axis=1).tolist() == [70, 25 * joined]
    assert not hidden(curves, day=False)[1].any()


def test_days_that_cannot_be_told():
    curves = two_days(["pre", "post"], covariates={"n": [3, 4], "same": [1, 1]})
    with pytest.warns(FitWarning, match="which days follow"):
        assert not hidden(curves)[1].any()
    assert hidden(curves, day="N")[1].any()
    with pytest.raises(InputError, match="none twice"):
        curves.mask_nonwear(day="same")


def test_other_epochs_give_the_same_minutes():
    counts = day_of((40, 0), (2, 60), (58, 0), (20, 9), (80, 0))
    seconds = np.zeros((1440, 4))
    seconds[:, 1] = seconds[:, 3] = counts / 2
    fine = Curves(seconds.reshape(1, -1), [1], grid=np.arange(5760) / 4, time_of_day=True)
    for rule in ("choi", "troiano"):
        assert_array_equal(hidden(fine, rule), hidden(Curves([counts], [1]), rule).repeat(4, 1))
    coarse = Curves([counts], [1]).coarsen(10)
    assert [hidden(coarse, window=w).sum() for w in (80, 81)] == [8, 0]


def test_what_the_rules_cannot_judge():
    curves = Curves([day_of((100, 0))], [1])
    with pytest.raises(InputError, match="before threshold"):
        curves.threshold(100).mask_nonwear()
    with pytest.raises(InputError, match="grid in minutes"):
        Curves(curves.values, [1], grid=np.linspace(0, 1, 1440)).mask_nonwear()
    with pytest.raises(InputError, match="window=0"):
        curves.mask_nonwear(window=0)
    with pytest.warns(FitWarning, match="only missing cells"):
        curves.with_values(0 * curves.values).mask_nonwear()


def test_valid_days_and_the_count_of_what_each_step_dropped():
    lengths = [0, 0, 900, 0, 900, 900, 840, 100]
    subject = list("aaabbbcc")
    curves = Curves([day_of((n, 0)) for n in lengths], subject)
    with pytest.warns(FitWarning, match="5 days with 90 minutes of zeros"):
        assert len(curves.keep_worn(600)) == 8
    kept = curves.mask_nonwear().keep_worn(600, days=2)
    assert kept.subject.tolist() == list("aacc") and kept.visit.tolist() == [1, 2, 1, 2]
    flow = kept[kept.subject == "c"].preparation
    assert flow["step"].tolist() == ["start", "mask_nonwear", "keep_worn", "keep_worn", "select"]
    assert flow["curves"].tolist() == [8, 8, 5, 4, 2]
    assert flow["subjects_dropped"].tolist() == [0, 0, 0, 1, 1]
    assert flow["cells_masked"].sum() == sum(lengths)
    with pytest.raises(InputError, match="keeps no subject"):
        curves.mask_nonwear().keep_worn(600, days=3)
