"""No formula or column name runs code, or takes more than a moment to refuse."""

import builtins
import dataclasses
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gmfpca
from gmfpca import InputError
from gmfpca.cli import main
from gmfpca.data.formulas import FixedDesign
from gmfpca.data.formulas.functions import table as functions
from tests.release.cases import curves, result

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
MARK = "open('MARK', 'w').close()"
NAMES = [f"' == {MARK} == '", MARK, f'") + {MARK} + ("']
HOSTILE = [
    f"I(age + 0*('`' == {MARK} == '`'))",
    f"{MARK} ~ age",
    f"{{{MARK}}}",
    f"I({MARK})",
    f"scale(age, center={MARK})",
    f"I([{MARK} for k in age])",
    f"I(f'{{{MARK}}}')",
    f"I(lambda: {MARK})",
    "np.save('MARK', age)",
    "age.to_csv('MARK')",
    "I(age).to_csv('MARK')",
    "scale(age, _state=age)",
    "I(age.__class__)",
]
CALLS = {
    "fit": lambda data, text: gmfpca.fit(data, "poisson", formula=text),
    "local_fits": lambda data, text: gmfpca.local_fits(data, "poisson", formula=text),
    "bin_widths": lambda data, text: gmfpca.compare_bin_widths(
        data, "poisson", [2, 4], formula=text
    ),
    "mfpca": lambda data, text: gmfpca.mfpca(data, formula=text),
    "sfpca": lambda data, text: gmfpca.sfpca(data, text),
    "marginal": lambda data, text: gmfpca.marginal(data, "months", text),
    "fui": lambda data, text: gmfpca.fui(data, f"{text} + (1 | id)"),
    "fui slope": lambda data, text: gmfpca.fui(data, f"({text} | id)"),
    "fui group": lambda data, text: gmfpca.fui(data, f"(1 | {text})"),
    "functional_cox": lambda data, text: gmfpca.functional_cox(data, "months", "died", text),
    "given": lambda data, text: gmfpca.functional_cox(
        data, "months", "died", transform="quantile", given=text
    ),
    "score_cox": lambda data, text: gmfpca.score_cox(
        dataclasses.replace(result("exposure"), curves=data), "months", "died", text
    ),
}


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = curves("poisson").covariates
    yield curves("poisson", covariates=table.assign(**dict.fromkeys(NAMES, table["age"])))
    assert not list(tmp_path.glob("MARK*"))


@pytest.mark.parametrize("call", CALLS)
def test_every_function_refuses_code(data, call):
    for formula in HOSTILE:
        with pytest.raises(InputError):
            CALLS[call](data, formula)


def test_a_saved_fit_runs_no_code(data, capsys):
    fit = result("formula")
    internals = dataclasses.replace(fit.internals, formula_table=data.covariates)
    settings = {**fit.settings, "formula": HOSTILE[0]}
    gmfpca.save(dataclasses.replace(fit, settings=settings, internals=internals), "fit.nc")
    with pytest.raises(InputError, match="bracket each"):
        gmfpca.predict(gmfpca.load("fit.nc"), fit.curves)
    cells = pd.DataFrame(fit.curves.values, columns=fit.curves.grid)
    cells.assign(id=fit.curves.subject, day=fit.curves.visit).to_csv("new.csv", index=False)
    assert main(["predict", "fit.nc", "new.csv", "--subject=id", "--visit=day", "--out=new"]) == 2


def test_names_are_data_and_nothing_is_evaluated(data, monkeypatch):
    def only_for_imports(real):
        def run(*arguments, **options):
            assert not sys._getframe(1).f_globals["__name__"].startswith(("gmfpca", "formulaic"))
            return real(*arguments, **options)

        return run

    for name in ("eval", "exec", "compile"):
        monkeypatch.setattr(builtins, name, only_for_imports(getattr(builtins, name)))
    age = data.covariates["age"]
    for name in NAMES:
        for formula in (f"center(`{name}`)", f"center(Q({name!r}))"):
            column = FixedDesign.learn(formula, data.table).apply(data.table)[:, 1]
            np.testing.assert_allclose(column, age - age.mean())


@pytest.mark.parametrize(
    "formula",
    [
        "I(age + 9**9**9**9)",
        "I('a' * 10**12)",
        "I([0] * 10**12)",
        "bs(age, df=10**9)",
        "bs(age, degree=10**9)",
        "cr(age, 10**9)",
        "poly(age, 10**9)",
        "I(poly(age, 1) + age)",
        "(age + sex + site)^99",
        "age^999999999999",
        "*".join(f"I(age + {k})" for k in range(40)),
        ":".join(f"C(age > {40 + k})" for k in range(40)),
        "I(" + "-" * 10_000 + "age)",
        "I(age" + "+1" * 10_000 + ")",
        "(" * 1500 + "age" + "+sex)" * 1500,
    ],
    ids=lambda formula: formula[:20],
)
def test_a_formula_that_would_exhaust_the_machine(formula):
    with pytest.raises(InputError):
        FixedDesign.learn(formula, result("curves").table)


ATOMS = st.sampled_from(
    ["age", "sex", "died", "`body mass`", "0", "2", "0.5", "'m'", "None", "[]", "contr.sum", "TRUE"]
)
FUNCTIONS = st.sampled_from(["Q", "strata", *(name for name in functions() if "np." not in name)])
SIGNS = st.sampled_from([*"+-*/:^&|<,", "==", "%in%", ", df=", ", knots=", ", levels="])
FORMULAS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("{}({})".format, FUNCTIONS, inner)
        | st.builds("{}({}, {})".format, FUNCTIONS, inner, inner)
        | st.builds("{} {} {}".format, inner, SIGNS, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(FORMULAS | st.text("age sx()`'\"\\{}[]%.+*1~\n\0", max_size=12))
def test_any_text_gives_a_design_or_an_input_error(formula):
    table = result("curves").table
    with suppress(InputError):
        design = FixedDesign.learn(formula, table, strata=True)
        np.testing.assert_allclose(design.apply(table), design.matrix, atol=1e-12)


def test_a_fit_whose_terms_were_computed_otherwise_does_not_predict():
    fit = result("formula")
    overflowed = fit.internals.design.copy()
    overflowed[:, -1] *= -1
    internals = dataclasses.replace(fit.internals, design=overflowed)
    stale = dataclasses.replace(fit, internals=internals)
    with pytest.raises(InputError, match="fit the curves again"):
        gmfpca.predict(stale, fit.curves)
