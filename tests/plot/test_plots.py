import dataclasses
import tracemalloc
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import ndimage, special

import gmfpca
from gmfpca import Curves, InputError, plot
from tests.helpers.fits import KINDS, LABELS, fit_of, simulated, widths
from tests.release import cases

FIGURES = "heatmap mean coefficients eigenfunctions component scree profiles subject model_checks"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return Figure().subplots()


def heights(ax):
    return [line.get_ydata() for line in ax.lines]


def outline(collection):
    return collection.get_paths()[0].vertices[:, 1]


@pytest.mark.parametrize("kind", KINDS)
def test_every_figure_of_every_kind_of_fit_fills_the_axes_given(kind):
    fit, ax = fit_of(kind), Figure().subplots()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for name in FIGURES.split():
            before = len(ax.get_children())
            assert getattr(plot, name)(fit, ax) is ax
            assert len(ax.get_children()) > before
    assert not plt.get_fignums()


def test_heatmap_sorts_by_score_and_divides_by_trials(ax):
    fit = fit_of("trials")
    cells = plot.heatmap(fit, ax).images[0].get_array().filled(np.nan)
    score = fit.levels["subject"].scores[1][fit.curves.subject].to_numpy()
    rates = fit.curves.values / fit.curves.trials
    np.testing.assert_allclose(cells, rates[np.argsort(-score, kind="stable")])
    assert "white is missing" in ax.get_title()


def test_heatmap_states_its_subset(ax):
    curves = simulated("poisson")
    cells = plot.heatmap(curves, ax, visit=2, max_curves=2).images[0].get_array()
    np.testing.assert_array_equal(cells, curves.values[curves.visit == 2][[0, -1]])
    assert ax.get_title().startswith("2 of 30 curves of visit 2")


def test_heatmap_places_cells_on_an_uneven_grid(ax):
    plot.heatmap(Curves(np.eye(4), range(4), grid=[0, 1, 3, 9]), ax)
    assert ax.collections[0].get_coordinates()[0, :, 0].tolist() == [-0.5, 0.5, 2, 6, 12]


@pytest.mark.parametrize(
    ("grid", "labels"),
    [
        (np.arange(0, 1440, 10), ["00:00", "06:00", "12:00", "18:00", "24:00"]),
        (np.arange(360, 1800, 60), ["06:00", "12:00", "18:00", "24:00", "06:00"]),
    ],
)
def test_clock_times(ax, grid, labels):
    plot.heatmap(Curves(np.ones((2, len(grid))), [1, 2], grid=grid, time_of_day=True), ax)
    assert [text.get_text() for text in ax.get_xticklabels()] == labels


def test_mean_adds_visit_effects_to_the_curve_at_average_covariates(ax):
    fit = fit_of("labelled")
    centre = fit.mean + fit.coefficients.iloc[:, 0] * fit.curves.covariates.iloc[:, 0].mean()
    expected = [centre, *(centre + effect for _, effect in fit.visit_effects.items())]
    np.testing.assert_allclose(heights(plot.mean(fit, ax)), special.expit(expected))


def test_bands_are_the_fits_own(ax):
    fit = fit_of("exposure")
    shaded = outline(plot.mean(fit, ax, link=True, level=0.8).collections[0])
    assert set(shaded) == set(np.ravel(fit.bands(0.8)))
    fit = fit_of("labelled")
    axes = plot.coefficients(fit)
    for joint, shaded in zip((True, False), axes[1].collections, strict=True):
        edges = [edge.iloc[:, 1] for edge in fit.bands(joint=joint)]
        assert set(outline(shaded)) == set(np.ravel(edges))


def test_eigenfunctions_are_titled_with_share_and_roughness():
    fit = fit_of("gaussian")
    axes, level = plot.eigenfunctions(fit), fit.levels["visit"]
    assert len(axes) == 5
    function = level.eigenfunctions[2].to_numpy()
    np.testing.assert_array_equal(heights(axes[3])[0], function)
    share, roughness = axes[3].get_title().split("\n")[1].split("% of the level; roughness ")
    assert float(share) == pytest.approx(100 * level.retained * level.explained[2], abs=0.5)
    same = plot.component(fit, level="visit", component=2).get_title()
    assert same == f"Visit component 2 ({share}% of the level)"
    by_hand = 24**2 * (np.diff(function, 2) ** 2).sum()
    assert float(roughness.replace(",", "")) == pytest.approx(by_hand, rel=0.01)


def test_eigenfunctions_take_bands_from_their_own_bootstrap(ax):
    fit = fit_of("gaussian")
    replicates = gmfpca.bootstrap(fit, 20, seed=1)
    plot.eigenfunctions(fit, ax, level="visit", components=2, bootstrap=replicates)
    edges = [edge[2] for edge in replicates.eigenfunction_bands("visit")]
    assert set(outline(ax.collections[0])) == set(np.ravel(edges))
    with pytest.raises(InputError, match="another fit"):
        plot.eigenfunctions(fit_of("exposure"), bootstrap=replicates)


def test_component_is_on_the_response_scale(ax):
    fit = fit_of("exposure")
    level = fit.levels["visit"]
    shift = 1.5 * level.eigenvalues[2] ** 0.5 * level.eigenfunctions[2]
    plot.component(fit, ax, level="visit", component=2, sds=1.5)
    np.testing.assert_allclose(heights(ax), np.exp([fit.mean, fit.mean + shift, fit.mean - shift]))


def test_scree_shows_shares_and_roughness(ax):
    level = fit_of("gaussian").levels["visit"]
    plot.scree(fit_of("gaussian"), ax, level="visit")
    shares = level.retained * level.eigenvalues / level.eigenvalues.sum()
    assert heights(ax)[0][-1] == pytest.approx(level.retained) and level.retained < 0.95
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], shares)
    np.testing.assert_allclose(heights(ax.figure.axes[1])[0], level.sssod)


def test_profiles_pool_the_extreme_subjects_data(ax):
    fit = fit_of("trials")
    curves, scores = fit.curves, fit.levels["subject"].scores[2]
    plot.profiles(fit, ax, component=2, share=0.1, examples=0)
    for line, group in zip(heights(ax), (scores.nlargest(3), scores.nsmallest(3)), strict=True):
        own = curves[curves.subject.isin(group.index)]
        trials = np.where(np.isnan(own.values), 0, own.trials).sum(axis=0)
        # On 24 points the kernel is narrower than a step.
        np.testing.assert_allclose(line, np.nansum(own.values, axis=0) / trials, atol=2e-3)


def test_subject_shows_its_own_rows_per_unit_of_exposure():
    fit = fit_of("exposure")
    rows = np.flatnonzero(fit.curves.subject == 7)
    exposure, axes = fit.curves.exposure[rows], plot.subject(fit, subject="7", level=0.9)
    lower, upper = (edge / exposure for edge in fit.intervals(0.9, rows))
    assert len(axes) == 3
    for k, axis in enumerate(axes):
        expected = np.array([fit.fitted(rows)[k], fit.curves.values[rows[k]]]) / exposure[k]
        np.testing.assert_allclose(heights(axis), expected)
        shaded = outline(axis.collections[0])
        np.testing.assert_allclose([shaded.min(), shaded.max()], [lower[k].min(), upper[k].max()])


def test_subject_finds_tuples_and_dates(ax):
    days = pd.DataFrame({"site": ["a", "b", "b"], "day": pd.date_range("2024-02-28", periods=3)})
    curves = Curves(simulated("gaussian").values[:3], ["x"] * 3, days, grid=np.linspace(0, 1, 24))
    plot.subject(gmfpca.predict(fit_of("gaussian"), curves), ax, max_curves=2)
    assert ax.get_legend_handles_labels()[1] == ["Visit a, 2024-02-28", "Visit b, 2024-03-01"]
    assert ax.get_title() == "Subject x (2 of 3 curves)"
    assert len(plot.heatmap(curves, ax, visit=curves.visit[1]).images[0].get_array()) == 1


def test_bin_widths_align_signs_and_order():
    result = widths()
    other = next(width for width in result.fits if width != result.recommended)
    best = result.fits[result.recommended]
    level = best.levels["subject"]
    swapped = dataclasses.replace(level, eigenfunctions=-level.eigenfunctions.iloc[:, ::-1])
    twin = dataclasses.replace(best, levels={**best.levels, "subject": swapped})
    axes = plot.bin_widths(dataclasses.replace(result, fits={**result.fits, other: twin}))
    np.testing.assert_allclose(heights(axes[1])[:2], [level.eigenfunctions[1]] * 2)
    ticks = {text.get_text(): text.get_position()[0] for text in axes[0].get_xticklabels()}
    drawn = {marks[0].get_xdata()[0]: marks[0].get_ydata()[0] for marks in axes[0].containers}
    assert ticks == {"2": 0, "25%": 1}
    assert [drawn[1], drawn[0]] == result.table["held_out_loss"].tolist()


def test_model_checks_draw_zeros_only_where_they_add_something():
    checks = gmfpca.check_model(fit_of("exposure"))
    axes = plot.model_checks(checks)
    np.testing.assert_allclose(heights(axes[0])[0], fit_of("exposure").curves.values.mean(axis=0))
    np.testing.assert_array_equal(heights(axes[3])[1], checks.by_point["fitted_zeros"])
    assert len(plot.model_checks(fit_of("labelled"))) == 3


def test_traces_show_each_chain():
    fit = fit_of("sampled")
    (axis,) = plot.traces(fit, level="visit", components=[2])
    np.testing.assert_array_equal(heights(axis), fit.idata.posterior["visit_eigenvalue"][:, :, 1])
    assert f"ESS {fit.diagnostics['sampler']['ess'][3]:.0f}" in axis.get_title()


def test_variability_shows_the_data_of_a_steady_and_a_changeable_subject():
    fit = fit_of("exposure")
    ranked = fit.features()["visit_2_sd"].sort_values().index
    for axis, subject in zip(plot.variability(fit, component=2), ranked[[1, -2]], strict=True):
        own = fit.curves[fit.curves.subject == subject]
        smooth = ndimage.gaussian_filter1d([own.values, own.exposure], 24 / 36, mode="constant")
        np.testing.assert_allclose(heights(axis), smooth[0] / smooth[1], rtol=1e-5)
        assert f"subject {subject} " in axis.get_title()


@cache
def week():
    curves = gmfpca.simulate_activity(n_subjects=30, n_days=7, seed=1).curves.coarsen(30)
    return gmfpca.fit(curves, "binomial", periodic=True, visit_effects=True, n_components=2)


def test_seven_weekdays_have_seven_colours_beside_the_mean(ax):
    assert len({to_hex(line.get_color()) for line in plot.mean(week(), ax).lines}) == 8


@pytest.mark.parametrize("name", ["mean", "coefficients", "component", "profiles", "model_checks"])
def test_no_legend_covers_a_curve(name):
    axes = [axis for axis in np.ravel(getattr(plot, name)(week())) if axis.get_legend()]
    axes[0].figure.draw_without_rendering()
    for axis in axes:
        highest = max(np.nanmax(line.get_ydata()) for line in axis.lines)
        assert axis.transData.transform((0, highest))[1] < axis.get_legend().get_window_extent().y0


def test_labels_stay_text(ax):
    plot.mean(fit_of("labelled"), ax)
    plot.coefficients(fit_of("labelled"), ax)
    ax.figure.draw_without_rendering()  # the labels are not valid mathematics
    drawn = [text.get_text().replace(r"\$", "$") for text in ax.get_legend().get_texts()]
    assert drawn[1:4] == [f"Visit {label}" for label in fit_of("labelled").visit_effects]
    assert set(fit_of("labelled").visit_effects) == set(LABELS)
    assert drawn[-1].strip() == "_dose"


def test_a_large_fit_is_drawn_in_little_memory(ax):
    small, n = fit_of("single level"), 400_000
    level = small.levels["subject"]
    unit = np.arange(n) % len(level.scores)
    values = small.curves.values.astype(np.uint8)[unit]
    fit = dataclasses.replace(
        small,
        curves=Curves(values, unit, grid=small.curves.grid),
        levels={"subject": dataclasses.replace(level, unit_of_curve=unit)},
        internals=dataclasses.replace(
            small.internals,
            design=small.internals.design[unit],
            covariance_row=small.internals.covariance_row[unit],
        ),
    )
    tracemalloc.start()
    plot.heatmap(fit, ax), plot.profiles(fit, ax, share=0.5, examples=0), plot.subject(fit, ax)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * values.size / 3


@pytest.mark.parametrize(
    ("figure", "options", "message"),
    [
        ("eigenfunctions", {"level": "day"}, r"choose from \['subject', 'visit'\]"),
        ("eigenfunctions", {"components": 0}, "numbered from 1"),
        ("eigenfunctions", {"ax": "visit"}, "option by keyword"),
        ("component", {"level": "subject", "component": 3}, "2 at the subject level"),
        ("profiles", {"share": 5}, "share=5"),
        ("subject", {"subject": 99}, "labels begin 1, 2, 3"),
        ("subject", {"level": 95}, "level=95"),
        ("heatmap", {"visit": "Monday"}, "visit='Monday'"),
        ("coefficients", {"terms": "age"}, "choose among Intercept"),
        ("traces", {}, "gmfpca.sample"),
        ("bin_widths", {}, "compare_bin_widths"),
    ],
)
def test_bad_options_are_named_and_leave_no_figure(figure, options, message):
    with pytest.raises(InputError, match=message):
        getattr(plot, figure)(fit_of("gaussian"), **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", plot.__all__)
def test_other_objects_are_refused(name):
    more = {"marginal_groups": [{}], "correlation": ["a", "b"]}.get(name, [])
    with pytest.raises(InputError, match="is a list"):
        getattr(plot, name)([1, 2], *more)


@pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
def test_a_surveys_mean_stands_at_the_populations_average_covariates():
    fit = gmfpca.mfpca(cases.curves("gaussian"), formula="age", survey=gmfpca.Survey("months"))
    age = np.average(fit.curves.covariates["age"], weights=fit.curves.covariates["months"])
    drawn = gmfpca.plot.mean(fit).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, fit.mean + age * fit.coefficients["age"])
