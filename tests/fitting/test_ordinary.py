"""Ordinary data that must just work: each fit has to recover what generated the curves.

Gaussian curves start from `mfpca`, the others from the local fits.
"""

import tracemalloc
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca.families import get_family
from gmfpca.numerics.splines import grid_weights

FAMILIES = pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
TOLERATES_WARNINGS = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
# The mean squared error of the linear predictor, whose own variance is 1 or more.
LARGEST_ERROR = {"binomial": 0.22, "poisson": 0.06, "gaussian": 0.03}


@pytest.fixture(autouse=True)
def warnings_are_errors(request):
    """A module's mark would overrule a test's, so this stands in for it."""
    warnings.simplefilter("error")
    if request.node.get_closest_marker("filterwarnings"):
        warnings.simplefilter("ignore", gmfpca.FitWarning)


@dataclass
class Known:
    """Curves with up to two components a level, and their truth."""

    family: str
    curves: gmfpca.Curves
    predictor: np.ndarray
    functions: dict
    scores: dict

    def fit(self, **options):
        counts = [max(len(self.functions.get(name, [])), 1) for name in ("subject", "visit")]
        # Five binary cells say too little about a curve.
        width = 0.1 if self.family == "binomial" else 0.05
        usual = {"n_components": counts, "bin_width": width}
        return gmfpca.fit(self.curves, self.family, **usual | options)

    def error(self, fit, cells=...):
        return np.mean((fit.linear_predictor() - self.predictor)[cells] ** 2)

    def check(self, fit, slack=1.0):
        """Each level's covariance, the scores and the linear predictor are near the truth."""
        assert list(fit.levels) == list(self.functions)
        root = np.sqrt(grid_weights(self.curves.grid))
        for name, level in fit.levels.items():
            found, true = level.eigenfunctions.to_numpy().T * root, self.functions[name] * root
            np.testing.assert_allclose(found @ found.T, np.eye(len(found)), atol=1e-8)
            turn = found @ true.T / np.linalg.norm(true, axis=1)
            assert np.linalg.norm(turn, axis=0).min() > 1 - 0.04 * slack
            variances = level.eigenvalues.to_numpy() @ turn**2
            np.testing.assert_allclose(variances, self.scores[name].var(axis=0), rtol=0.3 * slack)
            misses = (level.scores.to_numpy() @ turn - self.scores[name]) ** 2
            claimed = level.score_sd.to_numpy() ** 2 @ turn**2
            assert np.all(misses.mean(axis=0) < (2 * claimed.mean(axis=0) + 0.03) * slack)
        assert self.error(fit) < LARGEST_ERROR[self.family] * slack


def known(family, sizes=(4,) * 100, grid=80, counts=(2, 2), intercept=0.0, shift=0.0, **given):
    rng = np.random.default_rng(0)
    grid = np.arange(grid) if np.ndim(grid) == 0 else grid
    s, subject = (grid - grid[0]) / np.ptp(grid), np.repeat(np.arange(len(sizes)), sizes)
    shapes = {
        "subject": np.sqrt(2) * np.array([np.sin(2 * np.pi * s), np.cos(2 * np.pi * s)]),
        "visit": np.array([np.ones_like(s), np.sqrt(2) * np.cos(4 * np.pi * s)]),
    }
    predictor = intercept + 0.5 * np.sin(np.pi * s) + shift + np.zeros((len(subject), 1))
    functions, scores = {}, {}
    for name, count, unit in zip(shapes, counts, (subject, np.arange(len(subject))), strict=True):
        if count:
            drawn = rng.normal(size=(unit.max() + 1, count))
            drawn = np.linalg.qr(drawn - drawn.mean(axis=0))[0] * np.sqrt(len(drawn))
            functions[name], scores[name] = shapes[name][:count], drawn * [0.85, 0.55][:count]
            predictor += scores[name][unit] @ functions[name]
    chosen, size = get_family(family), given.get("trials", given.get("exposure", 1))
    noise = 0.25 if family == "gaussian" else 4.0
    values = chosen.draw(rng, chosen.inverse_link(predictor), size, noise)
    curves = gmfpca.Curves(values, subject, grid=grid, **given)
    return Known(family, curves, predictor, functions, scores)


@FAMILIES
def test_unequal_numbers_of_visits_and_subjects_with_one(family):
    data = known(family, sizes=[1, 1, 2, 4, 9] * 80)
    fit = data.fit()
    data.check(fit)
    spread = fit.levels["subject"].score_sd[1].to_numpy()
    assert spread[0::5].mean() > 1.3 * spread[4::5].mean()  # all share the functions' error


@FAMILIES
def test_one_curve_for_every_subject_is_a_single_level(family):
    data = known(family, sizes=[1] * 200, counts=(2, 0))
    fit = data.fit()
    data.check(fit)
    assert fit.variance_shares.tolist() == [1.0]
    assert list(fit.features()) == ["subject_1", "subject_2"]


@FAMILIES
@pytest.mark.parametrize("missing", [0, 0.25])
@pytest.mark.parametrize("counts", [(1, 1), (1, 2), (2, 1)])
def test_one_component_at_either_level(family, counts, missing):
    data = known(family, counts=counts)
    data.curves = data.curves.mask(np.random.default_rng(1).random((400, 80)) < missing)
    data.check(data.fit(), slack=1 / (1 - missing))


@FAMILIES
def test_curves_that_end_early(family):
    data = known(family)
    hidden = np.arange(80) >= np.random.default_rng(1).integers(40, 110, (400, 1))
    data.curves = data.curves.mask(hidden)
    fit = data.fit()
    data.check(fit, slack=1.3)
    assert data.error(fit, hidden) < 2.5 * LARGEST_ERROR[family]


@FAMILIES
@pytest.mark.parametrize("point", [0, 37])
def test_a_grid_point_nobody_observed(family, point):
    data = known(family)
    data.curves = data.curves.mask(np.arange(80) == point)
    fit = data.fit()
    data.check(fit)
    assert data.error(fit, np.s_[:, point]) < (2 if point else 3) * LARGEST_ERROR[family]


@FAMILIES
def test_a_subject_nobody_observed_keeps_the_prior(family):
    data = known(family)
    data.curves = data.curves.mask(np.outer(data.curves.subject == 5, np.ones(80, bool)))
    with pytest.warns(gmfpca.FitWarning, match="4 curves have no observed value"):
        level = data.fit().levels["subject"]
    np.testing.assert_allclose(level.scores.loc[5], 0, atol=1e-6)
    np.testing.assert_allclose(level.score_sd.loc[5] ** 2, level.eigenvalues, rtol=1e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_all_zero_and_all_one_curves(family):
    data = known(family)
    values, zeros, ones = data.curves.values.copy(), [0, 1, 2, 3, 9], [4, 5, 6, 7, 13]
    values[zeros], values[ones] = 0, 1
    data.curves = data.curves.with_values(values)
    with pytest.warns(gmfpca.FitWarning, match="5 curves are all zero"):
        fit = data.fit(n_components=(3, 2))  # these curves add a constant subject component
    assert fit.fitted(zeros).mean() < 0.08
    assert fit.fitted(ones).mean() == pytest.approx(1, abs=0.08)
    assert data.error(fit, np.s_[16:]) < LARGEST_ERROR[family]


@TOLERATES_WARNINGS
@pytest.mark.parametrize(
    ("family", "size"),
    [("binomial", {"trials": 30}), ("poisson", {"exposure": 5}), ("gaussian", {})],
)
def test_seven_grid_points(family, size):
    data = known(family, grid=7, counts=(1, 1), **size)
    # The narrowest bin spans half a period here, which only refinement undoes.
    data.check(data.fit(refine=family != "gaussian"), slack=3)
    assert data.error(data.fit()) < 0.25 * data.predictor.var(axis=0).mean()


@TOLERATES_WARNINGS
def test_seven_binary_points_beat_the_mean():
    data = known("binomial", sizes=[6] * 200, grid=7, counts=(1, 1))
    assert data.error(data.fit()) < 0.55 * data.predictor.var(axis=0).mean()


@TOLERATES_WARNINGS
@FAMILIES
@pytest.mark.slow
def test_fifty_thousand_grid_points(family):
    data = known(family, sizes=[3] * 8, grid=50_000, counts=(1, 1))
    assert data.error(data.fit(n_components=2)) < 0.02


@TOLERATES_WARNINGS
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_gaussian_data_on_any_scale(scale):
    data = known("gaussian")
    fit = gmfpca.mfpca(data.curves.with_values(data.curves.values * scale), n_components=2)
    assert np.mean((fit.linear_predictor() / scale - data.predictor) ** 2) < 0.03
    assert fit.noise_variance / scale**2 == pytest.approx(0.25, rel=0.03)


@TOLERATES_WARNINGS
@pytest.mark.parametrize("intercept", [7, 12])
def test_counts_in_the_thousands_and_beyond(intercept):
    data = known("poisson", intercept=intercept)
    fit = data.fit(bin_width=2)
    data.check(fit)
    assert data.error(fit) < 0.005
    assert fit.bins["converged"].all()
    assert fit.diagnostics["global_model"]["converged"]


@TOLERATES_WARNINGS
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_rare_events(family):
    data = known(family, sizes=[5] * 150, grid=200, intercept=-4)
    fit = data.fit(bin_width=0.1)
    assert data.error(fit) < 0.35 * data.predictor.var(axis=0).mean()
    assert fit.mean.mean() == pytest.approx(data.predictor.mean(), abs=0.15)


@FAMILIES
def test_more_components_asked_for_than_the_data_hold(family):
    data = known(family, sizes=[3] * 60, grid=40)
    with pytest.warns(gmfpca.FitWarning) as caught:
        fit = data.fit(n_components=50, knots=12)
    for name, level in fit.levels.items():
        count = len(level.eigenvalues)
        assert 2 <= count <= 15
        message = f"{count} components at the {name} level, fewer than the 50 asked for"
        assert any(message in str(warning.message) for warning in caught)
    assert data.error(fit) < 2.5 * LARGEST_ERROR[family]


@TOLERATES_WARNINGS
@FAMILIES
def test_two_subjects_hold_one_subject_component(family):
    data = known(family, sizes=[30, 20], counts=(1, 2))
    fit = data.fit(n_components=(3, 2))
    assert len(fit.levels["subject"].eigenvalues) == 1
    assert data.error(fit) < LARGEST_ERROR[family]


@TOLERATES_WARNINGS
@FAMILIES
@pytest.mark.parametrize("counts", [(0, 0), (2, 0), (0, 2)])
def test_a_level_without_variation_gets_next_to_none(family, counts):
    data = known(family, counts=counts)
    fit = data.fit(n_components=None)
    for count, level in zip(counts, fit.levels.values(), strict=True):
        assert level.eigenvalues.sum() == pytest.approx(
            1.025 * (count > 0), abs=0.15 if count else 0.06
        )
    assert data.error(fit) < LARGEST_ERROR[family] * 1.3


@TOLERATES_WARNINGS
@FAMILIES
def test_identical_curves_have_no_components(family):
    shape = np.tile((np.arange(40) % 3 == 0) * 1.0, (30, 1))
    with pytest.warns(gmfpca.FitWarning, match="The data hold 0 components at the subject level"):
        fit = gmfpca.fit(gmfpca.Curves(shape, np.arange(30) // 3), family)
    assert [level.scores.shape for level in fit.levels.values()] == [(10, 0), (30, 0)]
    assert fit.fitted().mean() == pytest.approx(shape.mean(), abs=0.01)
    assert "0 subject" in repr(fit)
    assert "The data hold 0 components" in str(fit.summary())


@FAMILIES
def test_an_uneven_grid(family):
    data = known(family, grid=np.linspace(1, 3, 100) ** 2)
    data.check(data.fit())


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_trials_and_exposure_that_vary(family):
    size = np.random.default_rng(1).integers(1, 6, (400, 80))
    data = known(family, **{"trials": size} if family == "binomial" else {"exposure": size / 2})
    fit = data.fit()
    assert data.error(fit) < 0.08
    assert fit.fitted().sum() == pytest.approx(data.curves.values.sum(), rel=0.02)


@FAMILIES
def test_visit_effects_and_covariates(family):
    s, visit = np.linspace(0, 1, 80), np.arange(600) % 3
    age = np.random.default_rng(2).normal(60, 10, 600)
    shifts, slope = np.outer(s - 0.3, [1, 0, -1]), 0.05 * np.sin(np.pi * s)
    shift = shifts.T[visit] + np.outer(age - 60, slope)
    data = known(family, [3] * 200, shift=shift, covariates=pd.DataFrame({"age": age}))
    fit = data.fit(visit_effects=True, formula="age")
    data.check(fit)
    assert np.abs(fit.visit_effects.to_numpy() - shifts).mean() < 0.08
    np.testing.assert_allclose(fit.visit_effects.sum(axis=1), 0, atol=1e-10)
    assert np.abs(fit.coefficients["age"] - slope).mean() < 0.008


@TOLERATES_WARNINGS
@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.slow
def test_memory_mapped_values_are_neither_copied_nor_widened(family, tmp_path, monkeypatch):
    # Smaller blocks and checks stand in for larger data.
    monkeypatch.setattr("gmfpca.numerics.observations._CELLS_A_BLOCK", 1 << 17)
    monkeypatch.setattr("gmfpca.local.breaks._CELLS", 1 << 15)
    known(family, [2] * 10, 20).fit()  # imports and compiled code load outside the count
    data = known("binomial", [4] * 1000, grid=3000, counts=(1, 1))  # work space is 30 MB
    np.save(tmp_path / "values.npy", data.curves.values.astype(np.uint8))
    values = np.load(tmp_path / "values.npy", mmap_mode="r")
    tracemalloc.start()
    fit = gmfpca.fit(
        data.curves.with_values(values), family, bin_width=30, n_components=1, n_jobs=1
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(fit.curves.values, values)
    assert peak < 4 * values.size
