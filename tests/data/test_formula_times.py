"""Dates and durations in formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gmfpca import InputError
from gmfpca.data.formulas import FixedDesign

DAYS = np.array([0, 2, 10, 10, 731])
DATE = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(DAYS, "D"))
TABLE = pd.DataFrame({"date": DATE, "first": DATE[0], "gap": DATE - DATE[0], "days": DAYS})
TABLE = TABLE.assign(text=DATE.astype(str), python=DATE.dt.date, zoned=DATE.dt.tz_localize("UTC"))


@pytest.mark.parametrize(
    "formula, expected",
    [
        ("days(gap)", DAYS),
        ("hours(gap)", 24 * DAYS),
        ("years(date - first)", DAYS / 365.25),
        ("weeks(text - '2024-01-01')", DAYS / 7),
        ("days(python - first)", DAYS),
        ("center(days(gap))", DAYS - DAYS.mean()),
        ("I(date > '2024-01-05')", DAYS > 4),
        ("I(python == '2024-01-11')", DAYS == 10),
        ("isin(date, ['2024-01-11'])", DAYS == 10),
        ("days", DAYS),
    ],
)
def test_a_number_in_a_stated_unit(formula, expected):
    design = FixedDesign.learn(formula, TABLE)
    assert_allclose(design.matrix[:, 1], expected)
    assert_allclose(design.apply(TABLE[3:])[:, 1], expected[3:])


@pytest.mark.parametrize(
    "formula",
    ["gap", "date", "python", "zoned", "I(date - first)", "days:gap", "scale(gap)", "log(gap)",
     "ns(date, 2)", "days(date)", "I(gap / 7)"],
)  # fmt: skip
def test_without_a_unit_the_error_says_what_to_write(formula):
    with pytest.raises(InputError, match=r"For a number write days\(.*for categories, factor\("):
        FixedDesign.learn(formula, TABLE)


@pytest.mark.parametrize("name", ["date", "gap"])
def test_categories_in_the_order_of_time(name):
    design = FixedDesign.learn(f"factor({name}) + strata({name})", TABLE, strata=True)
    assert_array_equal(design.matrix[:, 1:], DAYS[:, None] == [2, 10, 731])
    assert_array_equal(design.apply(TABLE[2:3]), design.matrix[2:3])
    assert design.strata_of(TABLE)[1] == {"date": "date=2024-01-03", "gap": "gap=2 days"}[name]
