"""What shows or exports a fit, for designs other than curves within subjects."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gmfpca
from gmfpca import plot
from gmfpca.results.level import label_functions, label_scores
from tests.helpers.fits import fit_of, simulated

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def summary(fit):
    return " ".join(fit.summary().split())


def test_the_summary_names_levels_groups_and_slopes():
    fit = fit_of("slopes")
    assert (
        "Levels: subject (12 groups, with a slope in years); site:years (3 groups, with a slope "
        f"in years); curve ({len(fit.curves)} curves)"
    ) in summary(fit)


def test_the_summary_adds_up_later_components_and_the_remainder():
    fit = fit_of("nested")
    old, values = fit.levels["subject"], np.r_[[2.0] * 10, [1.0] * 4]
    level = label_functions(np.eye(16, 14)[None], values, values, 0.96, fit.curves.grid)
    level = label_scores(level, old.scores.index, old.unit_of_curve, *np.ones((2, 12, 14)))
    level = dataclasses.replace(level, remainder=np.ones((1, 16, 1)))
    text = summary(dataclasses.replace(fit, levels={**fit.levels, "subject": level}))
    assert re.search(r" 10 2 8.0% 80.0% \S+ 11 to 14 4 16.0% 96.0% remainder 4.0% 100.0%", text)


def test_the_summary_says_that_own_times_were_moved():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(600) // 20, "t": rng.random(600)})
    table["y"] = rng.normal(size=30)[table["id"]] + rng.normal(size=600)
    curves = gmfpca.Curves.from_frame(table, "id", time="t", value="y")
    assert "own times moved" in summary(gmfpca.mfpca(curves, knots=4))


def test_a_collapsed_component_is_shown_as_empty():
    fit, axes = fit_of("collapsed"), Figure().subplots(1, 6)
    assert re.search(r"one component holds .{4,6} of its variance; 1 more is empty", summary(fit))
    assert "roughness 1 empty 2 " in summary(fit)
    plot.eigenfunctions(fit, axes[:2], level="subject")
    plot.component(fit, axes[2], component=1)
    plot.profiles(fit, axes[3], component=1)
    assert [bool(ax.lines) for ax in axes[:4]] == [False, True, False, False]
    assert plot.component(fit, axes[4]).get_title().startswith("Subject component 2")
    assert [text.get_text() for text in plot.scree(fit, axes[5]).texts] == ["empty"]


def test_the_unit_of_gaussian_curves_empties_no_component():
    curves = simulated("gaussian")
    fit = gmfpca.fit(curves.with_values(curves.values * 1e-4), "gaussian", n_components=1, knots=6)
    assert fit.levels["subject"].eigenvalues[1] < 1e-6 and "empty" not in fit.summary()


def test_slopes_are_drawn_for_one_sd_of_their_covariate():
    fit, axes = fit_of("slopes"), Figure().subplots(1, 4)
    subject, site, _ = fit.levels.values()
    years = fit.curves.table["years"].to_numpy()
    plot.eigenfunctions(fit, axes[:3], components=1)
    drawn = [line.get_ydata() for line in (*axes[0].lines[:2], axes[1].lines[0])]
    slopes = [level.slopes["years"][1] * years.std() for level in (subject, site)]
    np.testing.assert_allclose(drawn, [subject.eigenfunctions[1], *slopes])
    assert site.sssod[1] > 0
    _, above, _, later, _ = (np.log(own.get_ydata()) for own in plot.component(fit, axes[3]).lines)
    np.testing.assert_allclose(later - above, 2 * subject.eigenvalues[1] ** 0.5 * slopes[0])


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("nested", {"subject": ["subject"], "subject_session": ["subject", "session"]}),
        ("crossed", {"site": ["site"], "date": ["date"]}),
        ("slopes", {"subject": ["subject"], "site_years": ["site"]}),
    ],
)
def test_exported_scores_join_to_the_curves_by_their_labels(kind, keys, tmp_path):
    fit = fit_of(kind)
    gmfpca.export(fit, tmp_path)
    curves = pd.read_csv(tmp_path / "curve_scores.csv")
    for (stem, on), level in zip(keys.items(), fit.levels.values(), strict=False):
        joined = curves[on].merge(pd.read_csv(tmp_path / f"{stem}_scores.csv"), "left", on)
        np.testing.assert_allclose(joined["score_2"], level.scores[2].iloc[level.unit_of_curve])


def test_crossed_levels_give_bin_widths_a_standard_error():
    fit = fit_of("crossed")
    options = {"formula": "(1 | site) + (0 + years | date)", "knots": 6, "n_components": 1}
    found = gmfpca.compare_bin_widths(fit.curves, "poisson", [2, 8], refine=False, **options)
    worse = found.table.loc[found.table["held_out_loss"].idxmax()]
    assert worse["loss_se"] > 0.05 * np.ptp(found.table["held_out_loss"])
    first, second = (own.levels["date:years"].slopes["years"][1] for own in found.fits.values())
    cosine = first @ second / np.linalg.norm(first) / np.linalg.norm(second)
    # These sums leave out the quadrature's weights, which differ at the two ends of 16 points.
    assert 0 < worse["date:years_agreement"] == pytest.approx(abs(cosine), abs=2 / 16)
    assert all(np.ptp(ax.lines[0].get_ydata()) for ax in plot.bin_widths(found)[1:])
    local = gmfpca.local_fits(fit.curves, "poisson", formula=options["formula"], centres=[3])
    assert "date:years_variance" in local.table
