"""Bad input is refused before any long work, with its place and a remedy."""

import numpy as np
import pytest

import gmfpca
from gmfpca import Curves, InputError

VALUES = np.random.default_rng(0).integers(0, 2, (12, 20)).astype(float)
SUBJECT, VISIT = np.repeat(list("abcd"), 3), np.tile([1, 2, 3], 4)
CURVES = Curves(VALUES, SUBJECT, VISIT)
CELL = r"in row 4, column 7 \(subject b, visit 2, grid point 7\)"

CALLS = {
    "fit": lambda curves, **options: gmfpca.fit(curves, "binomial", **options),
    "local_fits": lambda curves, **options: gmfpca.local_fits(curves, "poisson", **options),
    "mfpca": gmfpca.mfpca,
}
EVERY_CALL = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
BINNED = pytest.mark.parametrize("call", [gmfpca.fit, gmfpca.local_fits])


@pytest.fixture(autouse=True)
def no_work_starts(monkeypatch):
    def start(_):
        pytest.fail("work started before the input was refused")

    monkeypatch.setattr("gmfpca.numerics.workers.Workers.__enter__", start)


def with_cell(value, **options):
    values = VALUES.copy()
    values[4, 7] = value
    return Curves(values, SUBJECT, VISIT, **options)


@BINNED
@pytest.mark.parametrize(
    ("family", "value", "remedy"),
    [
        ("binomial", 2, r"use threshold\(\), give trials"),
        ("binomial", 0.5, "must be 0 or 1"),
        ("binomial", -1, "must be 0 or 1"),
        ("poisson", -3, "whole numbers of 0 or more"),
        ("poisson", 2.5, "use family='quasi_poisson'"),
        ("negative_binomial", 2.5, "use family='quasi_poisson'"),
    ],
)
def test_a_value_that_the_family_cannot_produce(call, family, value, remedy):
    with pytest.raises(InputError, match=f"has {value} {CELL}.*{remedy}"):
        call(with_cell(value), family)


@BINNED
def test_more_successes_than_trials(call):
    with pytest.raises(InputError, match=f"has 6 {CELL}.*up to `trials`"):
        call(with_cell(6, trials=5), "binomial")


@pytest.mark.parametrize("value", [np.inf, -np.inf])
def test_an_infinity(value):
    with pytest.raises(InputError, match=f"has {value} {CELL}: use NaN"):
        gmfpca.mfpca(with_cell(value))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"visit": [1, 2, 3, 1, 2, 2] * 2},
            "Subject b, visit 2 is repeated, in rows 4 and 5.*[Rr]emove",
        ),
        ({"subject": [*SUBJECT[:11], None]}, "subject label.*missing in row 11.*fill it in"),
        ({"visit": [np.nan, *VISIT[1:]]}, "visit label.*missing in row 0.*fill it in"),
        ({"subject": SUBJECT[:-1]}, "subject has 11 labels but values has 12 rows; give"),
        ({"visit": VISIT[:5]}, "visit has 5 labels but values has 12 rows; give"),
        ({"grid": range(19)}, r"grid has shape \(19,\) but values has 20 columns; give"),
        ({"values": [[0, 1]] * 11 + [[0]]}, "rows of equal length, with NaN for missing"),
        ({"grid": [1, 0, *range(2, 20)]}, r"grid\[1\] = 0 follows 1; sort the grid"),
    ],
)
def test_labels_lengths_and_grids(changes, message):
    with pytest.raises(InputError, match=message):
        curves = Curves(**{"values": VALUES, "subject": SUBJECT, "visit": VISIT} | changes)
        gmfpca.fit(curves, "binomial")


@EVERY_CALL
@pytest.mark.parametrize(
    ("curves", "message"),
    [
        (CURVES[:3], r"one subject \(a\); give at least two"),
        (CURVES.mask(np.outer(SUBJECT != "a", np.ones(20, bool))), "Fewer than two subjects"),
        (Curves(VALUES[:, :3], SUBJECT), "grid has 3 points; give 4 or more"),
        (VALUES, "curves is a ndarray; give gmfpca.Curves"),
    ],
)
def test_curves_that_no_model_fits(call, curves, message):
    with pytest.raises(InputError, match=message):
        call(curves)


@pytest.mark.parametrize("value", [0, 1])
def test_curves_of_one_outcome(value):
    with pytest.raises(InputError, match=f"Every observed value is {value}.*check the threshold"):
        gmfpca.fit(CURVES.with_values(VALUES * 0 + value), "binomial")


@BINNED
@pytest.mark.parametrize("width", [21, 1.5, 10.0, np.inf])
def test_a_bin_wider_than_the_domain(call, width):
    with pytest.raises(InputError, match=r"wider than the domain of 20 points.*give a smaller"):
        call(CURVES, "binomial", bin_width=width)


@pytest.mark.parametrize(
    ("call", "name", "value"),
    [
        *[("fit", "bin_width", value) for value in (0, -1, np.nan, True, "5%", None)],
        *[("fit", "n_components", value) for value in (0, 2.5, (1, 2, 3), "all")],
        *[("fit", "explained", value) for value in (0, 95)],
        ("fit", "local", "lme4"),
        ("fit", "knots", 0),
        ("fit", "max_sssod", -1),
        ("fit", "n_jobs", 0),
        ("fit", "formula", "y ~ visit"),
        ("local_fits", "engine", "lme4"),
        ("mfpca", "weight", "obs"),
        ("mfpca", "weight", np.ones(12)),
        ("mfpca", "explained", 1.5),
    ],
)
def test_a_bad_option_is_named(call, name, value):
    with pytest.raises(InputError, match=f"(?s){name}=.*(give|choose)"):
        CALLS[call](CURVES, **{name: value})


@pytest.mark.parametrize("centres", [[20], [-1], [0.5], [], [[1, 2]]])
def test_centres_off_the_grid(centres):
    with pytest.raises(InputError, match="whole numbers 0 to 19"):
        gmfpca.local_fits(CURVES, "binomial", centres=centres)


@pytest.mark.parametrize(
    ("curves", "family", "options", "message"),
    [
        (CURVES, "bernoulli", {}, "choose one of binomial, poisson"),
        (with_cell(1, exposure=2), "binomial", {}, "have exposure.*leave exposure out"),
        (with_cell(1, trials=VISIT), "poisson", {}, "have trials.*leave trials out"),
        (with_cell(1, exposure=VISIT), "poisson", {"local": "statsmodels"}, "use local='native'"),
        (CURVES, "negative_binomial", {"local": "statsmodels"}, "use local='native'"),
        (CURVES, "binomial", {"formula": "visit", "visit_effects": True}, "collinear with visit"),
    ],
)
def test_options_that_do_not_go_together(curves, family, options, message):
    with pytest.raises(InputError, match=message):
        gmfpca.fit(curves, family, **options)


def test_gaussian_curves_have_no_local_fits():
    with pytest.raises(InputError, match=r"use gmfpca\.mfpca"):
        gmfpca.local_fits(CURVES, "gaussian")
