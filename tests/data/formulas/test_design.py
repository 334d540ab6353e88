"""Fixed-effect formulas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gmfpca import InputError
from gmfpca.data.formulas import FixedDesign, formula_columns

R = json.loads((Path(__file__).parents[2] / "fixtures" / "splines.json").read_text())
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
        ("I(age > 50 & age < 60)", "bracket each comparison"),
        ("I(age == 50 | smokes)", "bracket each comparison"),
        ("I(sex + 1)", "needs numbers"),
        ("I(3)", "a value for each row"),
        ("'age'", "is a string"),
        ("strata(sex)", "only a Cox model"),
        ("ns(smokes, 4)", "knots coincide"),
        ("Intercept", r"I\(Intercept\)"),
        ("sex + `Intercept`", r"I\(Intercept\)"),
        ("0 + Intercept", r"I\(Intercept\)"),
    ],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(InputError, match=message):
        FixedDesign.learn(formula, TABLE)


@pytest.mark.parametrize("formula", R["matrices"])
def test_formulas_written_for_r_give_its_matrices(formula):
    design = FixedDesign.learn(formula, pd.DataFrame(R["known"]))
    both = np.vstack([design.matrix, design.apply(pd.DataFrame(R["new"]))])
    np.testing.assert_allclose(both, R["matrices"][formula], rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "float16", "object"])
def test_a_narrow_column_does_not_overflow(dtype):
    table = pd.DataFrame({"a": AGE, "b": AGE[::-1] + 30}).astype(int).astype(dtype)
    a, b = AGE, AGE[::-1] + 30
    expected = {"I(a**2)": a**2, "a:b": a * b, "I(a - b)": a - b, "np.square(a)": a**2}
    expected |= {"I(a^12)": a**12, "log(a)": np.log(a), "I(a**-1)": 1 / a, "I(-a)": -a}
    for formula, column in expected.items():
        np.testing.assert_allclose(FixedDesign.learn(formula, table).matrix[:, 1], column, 1e-14)


def test_whole_numbers_label_categories_and_booleans_add_up():
    table = pd.DataFrame({"age": AGE.astype("int8"), "a": AGE > 50, "b": AGE > 60})
    assert FixedDesign.learn("C(age // 20)", table).names[1] == "C(age // 20)[T.3]"
    assert FixedDesign.learn("I(a + b)", table).matrix[:, 1].tolist() == [0, 2, 0, 2, 1, 2]


@pytest.mark.parametrize("spline", ["cr(age, df=4)", "cc(age, 4)"])
def test_cubic_splines_span_the_same_functions_with_an_intercept_or_without(spline):
    table = pd.DataFrame(R["known"])
    beside, alone = (FixedDesign.learn(f"{k} + {spline}", table).matrix for k in (1, 0))
    assert beside.shape == alone.shape == (14, 4)
    np.testing.assert_allclose(beside @ np.linalg.lstsq(beside, alone, None)[0], alone, atol=1e-10)


def test_names_match_whatever_their_case():
    design = FixedDesign.learn("log(AGE) + Sex + Age - age", TABLE)
    assert design.names == ["Intercept", "log(AGE)", "Sex[T.m]"]
    assert design.columns == formula_columns("log(AGE) + Sex", TABLE) == ["age", "sex"]
    np.testing.assert_array_equal(design.apply(TABLE.rename(columns=str.upper)), design.matrix)
    assert FixedDesign.learn("AGE", TABLE.assign(AGE=-AGE)).matrix[0, 1] == -50


def test_columns_may_be_named_like_functions_and_keywords_or_with_dots():
    table = pd.DataFrame({"log": AGE, "class": AGE**2, "body.mass": AGE**3, "np": 1 / AGE})
    design = FixedDesign.learn("log(log) + I(`class`) + sqrt(body.mass) + np.abs(np)", table)
    np.testing.assert_allclose(design.matrix.T[1:], [np.log(AGE), AGE**2, AGE**1.5, 1 / AGE])


def test_a_category_may_hold_brackets():
    table = pd.DataFrame({"band": ["(18, 30]", "(30, 65]"] * 3})
    design = FixedDesign.learn('C(band, Treatment("(30, 65]"))', table)
    assert design.names[1] == "C(band, Treatment('(30, 65]'))[T.(18, 30]]"


def test_strata_make_no_column():
    design = FixedDesign.learn("age + strata(SEX, smokes)", TABLE, strata=True)
    assert design.names == ["Intercept", "age"] and design.columns == ["age", "sex", "smokes"]
    assert design.strata_of(TABLE[:2]).tolist() == ["sex=m, smokes=False", "sex=f, smokes=True"]
    assert design.apply(TABLE[["age"]]).shape == (6, 2)
    for formula in ("age:strata(sex)", "I(strata(sex))", "strata(age > 50)", "strata()"):
        with pytest.raises(InputError, match="a term of its own"):
            FixedDesign.learn(formula, TABLE, strata=True)
