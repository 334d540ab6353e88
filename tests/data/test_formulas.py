"""Fixed-effect formulas."""

import numpy as np
import pandas as pd
import pytest

from gmfpca import InputError
from gmfpca.data.formulas import FixedDesign

AGE = np.array([50.0, 61, 47, 70, 55, 66])
TABLE = pd.DataFrame(
    {
        "age": AGE,
        "sex": list("mfmffm"),
        "dose ~ mg|kg": AGE**2,
        "arm": ["a~1", "b|2"] * 3,
        "smokes": AGE > 60,
        "Intercept": AGE / 2,
        "gappy": [1, 2, np.nan, 4, 5, 6],
        "site": "north",
    },
    index=list("uvwxyz"),
)


def test_terms_become_the_columns_that_r_would_make():
    design, male = FixedDesign.learn("~ age * sex", TABLE), (TABLE["sex"] == "m").to_numpy()
    assert design.names == ["Intercept", "age", "sex[T.m]", "age:sex[T.m]"]
    assert design.columns == ["age", "sex"]
    np.testing.assert_array_equal(design.matrix.T, [np.ones(6), AGE, male, AGE * male])


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("`dose ~ mg|kg`", AGE**2),
        ("np.log(`dose ~ mg|kg`)", np.log(AGE**2)),
        ("Q('dose ~ mg|kg')", AGE**2),
        ("C(arm, Treatment('b|2'))", [1, 0] * 3),
        ("C(arm, Treatment('a~1'))", [0, 1] * 3),
        ("I((age < 50) | (age > 68))", (AGE < 50) | (AGE > 68)),
        ("I(~smokes)", AGE <= 60),
        ("I(Intercept)", AGE / 2),
        ("log(age)", np.log(AGE)),
    ],
)
def test_quoted_names_and_expressions_may_hold_a_formulas_operators(formula, column):
    np.testing.assert_allclose(FixedDesign.learn(formula, TABLE).matrix.T, [np.ones(6), column])


def test_new_rows_get_the_categories_and_scalings_that_were_learnt():
    design = FixedDesign.learn("center(age) + sex", TABLE)
    np.testing.assert_allclose(design.apply(TABLE.iloc[[2]]), [[1, 47 - AGE.mean(), 1]])
    with pytest.raises(InputError, match="category that the fit never saw"):
        design.apply(TABLE.assign(sex="x"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ age", "right side only"),
        ("log(age) ~ sex", "right side only"),
        (3, "right side only"),
        ("age + (1 | sex)", "random effects belong in fui"),
        ("age +* (", "cannot be parsed"),
        ("weight", "'weight', which is not a column; choose among 'age', 'sex'"),
        ("gappy", "'gappy' is missing in 1 rows, first in row 2"),
        ("log(age - 47)", "not finite in row 2"),
        ("age + I(2 * age)", "collinear with age"),
        ("site", "'site' is constant"),
        ("age.mean()", "not supported in a formula"),
        ("Intercept", r"I\(Intercept\)"),
        ("sex + `Intercept`", r"I\(Intercept\)"),
        ("0 + Intercept", r"I\(Intercept\)"),
    ],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(InputError, match=message):
        FixedDesign.learn(formula, TABLE)
