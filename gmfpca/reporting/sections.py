"""What the report says and shows about a fit, section by section."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca import plot
from gmfpca.data.preparation import observed_points
from gmfpca.families import get_family
from gmfpca.fitting.checks import check_model, spread_rows
from gmfpca.fitting.rotate import under_weights
from gmfpca.fitting.scales import scale_weights
from gmfpca.plot import choices, scales, style
from gmfpca.plot.variability import comparable_spreads, visit_level
from gmfpca.regression.cox.comparison import CoxComparison
from gmfpca.reporting import additions as report_additions
from gmfpca.reporting.answers import opening
from gmfpca.reporting.methods import closing
from gmfpca.reporting.parts import Part, Table, Text, picture, table
from gmfpca.results.fit import Fit
from gmfpca.results.joint import JointFit
from gmfpca.results.level import level_title
from gmfpca.results.summary import (
    COLUMNS,
    calibration_lines,
    class_lines,
    component_table,
    convergence_lines,
    level_sentence,
    orders_differ,
    survey_lines,
)

_METHODS = {"fit": "Generalized", "mfpca": "Gaussian", "sfpca": "Structured"}
_DRAWN_COMPONENTS = 8  # of each level
_EXPLAINED_COMPONENTS = 3  # of each level, shown on the response scale and in the data
_CELLS_WEIGHED = 3_000_000  # for the rotation, whose weights are then good to a few percent
_CELLS_CHECKED = 1_000_000  # as many as the fit's own check, whose figures its warnings quote
_MEANINGS = {
    "subject": "These components describe how subjects differ from one another.",
    "visit": "These components describe how one curve differs from its subject's usual pattern.",
    "curve": "These components describe how one curve differs from what its groups share.",
}


def title(fit: Fit) -> str:
    """Name the analysis."""
    nested = fit.method != "sfpca" and len(fit.levels) > 1
    return f"{_METHODS[fit.method]}{' multilevel' * nested} functional PCA"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.3g}"


def facts(fit: Fit) -> dict[str, str]:
    """Return the figures at the head of the page."""
    curves = fit.curves
    missing = 1 - observed_points(curves.values).sum() / curves.values.size
    found = {
        "Family": fit.family.replace("_", " ") + f", {fit.link} link" * ("link" in fit.settings),
        "Subjects": f"{curves.subject.nunique():,}",
        "Curves": f"{len(curves):,}",
        "Grid points": f"{len(curves.grid):,}",
        "Missing cells": "none" if not missing else f"{100 * missing:.3g}%",
        "Components": " + ".join(str(len(choices.live_components(fit, k))) for k in fit.levels),
    }
    figures = {
        "Dispersion theta": fit.dispersion,
        "Variance inflation": fit.inflation if fit.settings.get("calibrate") else None,
        "Noise variance": fit.noise_variance,
        "Reliability of a cell": fit.reliability,
    }
    return found | {name: _figure(value) for name, value in figures.items() if value is not None}


def warnings(fit: Fit | JointFit) -> Iterator[Part]:
    """List a fit's warnings."""
    yield from (Text(warning, "warning") for warning in fit.warnings)
    if not fit.warnings:
        yield Text("The fit raised no warning.")


def _data(fit: Fit) -> Iterator[Part]:
    if fit.diagnostics.get("predicted"):
        yield Text(
            "These curves were scored with an earlier fit. The mean, the components and their "
            "variances, and the notes on convergence, are that fit's."
        )
    yield from map(Text, survey_lines(fit.settings))
    if fit.curves.steps:
        flow = fit.curves.preparation.drop(columns="step").set_index("description")
        yield table(flow.rename_axis("step"), "The preparation, and what was left after each step.")
    axes = plot.heatmap(fit, style.panels(None, 1, size=(12.4, 4.2))[0])
    yield picture(axes, "Heat map of the data", "The data, a row for each curve.")


def _mean(fit: Fit) -> Iterator[Part]:
    gaussian = not get_family(fit.family).binned
    axes = style.panels(None, 1 if gaussian else 2, size=(6.2, 3.4))
    for axis, link in zip(axes, (False, True), strict=False):
        plot.mean(fit, axis, link=link)
    caption = "The curve of a subject whose scores are all zero"
    caption += "." if gaussian else ", on the response scale (left) and the link scale (right)."
    caption += " Thin lines add each visit's effect." * (fit.visit_effects is not None)
    yield picture(axes, "Mean", caption)
    if fit.cutpoints is not None:
        yield from map(Text, class_lines(fit.cutpoints, fit.curves.classes))
        yield picture(
            plot.probabilities(fit, style.panels(None, 1, size=(12.4, 3.8))[0]),
            "Classes",
            "Each class's fitted probability, averaged over the curves and stacked from the "
            "highest class up. Thin lines mark the observed shares.",
        )
    if fit.coefficients is not None:
        yield picture(
            plot.coefficients(fit),
            "Covariate effects",
            f"The change in {scales.link_label(fit).lower()} for one unit of each term; the "
            "intercept is the curve where all terms are zero. The light band covers a whole "
            "function with 95% confidence, the dark one each point.",
        )


def _level(fit: Fit, name: str, as_curves: bool) -> Iterator[Part]:
    level, live = fit.levels[name], choices.live_components(fit, name)
    yield Text(f"{level_title(name)} level", "heading")
    if not len(live):
        yield Text("This level has no components.")
        return
    meaning = f"These components describe how the groups of {name} differ from one another."
    meaning = _MEANINGS.get(name, meaning) if fit.method != "sfpca" else ""
    if level.slopes:
        meaning += f" Each has a part that changes with {' and '.join(level.slopes)}."
    rest = " The rest is noise, or patterns too weak to keep." * (level.retained < 0.995)
    yield Text(f"{meaning} Here {level_sentence(level, len(level.eigenvalues) - len(live))}{rest}")
    formats = {"share": ".1%", "cumulative": ".1%"}
    yield table(component_table(level).loc[live], COLUMNS, formats)
    yield _eigenfunctions(fit, name, live)
    if as_curves:
        yield _as_curves(fit, name, live[:_EXPLAINED_COMPONENTS])


def _eigenfunctions(fit: Fit, name: str, live: pd.Index) -> Part:
    shown = min(len(live), _DRAWN_COMPONENTS)
    columns = 3 if shown in (1, 2, 3, 5, 6) else 4
    axes = style.panels(None, shown, columns, size=(12.3 / columns, 2.2))
    return picture(
        plot.eigenfunctions(fit, axes, level=name, components=live[:shown]),
        f"Eigenfunctions of level {name}",
        ("The" if shown == len(live) else f"The first {shown} of {len(live)}")
        + " components' curves, or eigenfunctions. A positive score raises the outcome where its "
        "curve is above zero, and lowers it elsewhere."
        + " A broken line is the change for one SD of a slope's covariate."
        * bool(fit.levels[name].slopes),
    )


def _as_curves(fit: Fit, name: str, leading: pd.Index) -> Part:
    axes = style.panels(None, 2 * len(leading), columns=len(leading), size=(4.1, 2.6))
    sds = 1 if get_family(fit.family).has_log_link else 2  # on a log link, 2 flattens the mean
    for k, number in enumerate(leading):
        plot.component(fit, axes[k], level=name, component=number, sds=sds)
        plot.profiles(fit, axes[len(leading) + k], level=name, component=number, examples=3)
    return picture(
        axes,
        f"Components of level {name} as curves",
        f"Above: the mean, and the curves that a score {sds} SD above or below zero gives. "
        "Below: the smoothed data of the top and bottom 5% of scores; thick lines pool a group, "
        "and thin lines are some of its members.",
    )


def _misleads(fit: Fit) -> bool:
    return fit.settings.get("scale") != "response" and orders_differ(fit.diagnostics)


def _components(fit: Fit) -> Iterator[Part]:
    yield picture(
        plot.scree(fit),
        "Scree plot",
        "Each component's share of its level's variance, and its roughness: the sum of squared "
        "second-order differences (SSSOD) of its curve. A leap in roughness suggests noise.",
    )
    for name in fit.levels:
        yield from _level(fit, name, as_curves=not _misleads(fit))


def _leading_components(fit: Fit) -> Iterator[Part]:
    """Show the rotated components first, where the fit's own would mislead."""
    if not _misleads(fit):
        return
    yield Text(
        "The link scale magnifies stretches where the outcome is rare, and here they dominate the "
        "fit's leading components. So this section shows the same fit with its components in the "
        "order of how much they move the outcome. The rest of the page and the saved scores use "
        'the link scale; gmfpca.rotate(fit, "response") or --scale response gives these scores.'
    )
    # No SD is shown, so one curve's covariance stands for all, which are slow to turn.
    assert fit.internals.score_covariance is not None
    one, rows = fit.internals.score_covariance[:1], np.zeros(len(fit.curves), int)
    internals = replace(fit.internals, score_covariance=one, covariance_row=rows)
    weights = scale_weights(fit, "response", spread_rows(fit, _CELLS_WEIGHED))
    rotated = under_weights(replace(fit, internals=internals, idata=None), "response", weights)
    for name in fit.levels:
        if len(live := choices.live_components(rotated, name)):
            yield Text(f"{level_title(name)} level", "heading")
            yield _as_curves(rotated, name, live[:_EXPLAINED_COMPONENTS])


def _subjects(fit: Fit) -> Iterator[Part]:
    codes, labels = fit.curves.subject.factorize()
    cells = np.bincount(codes, observed_points(fit.curves.values))
    # Of the better observed subjects, the one in the middle of the first score.
    rows = np.flatnonzero(cells[codes] >= np.median(cells))
    if first := choices.one_component(fit, None, None):
        level = fit.levels[first[0]]
        scores = level.scores[1].to_numpy()[level.unit_of_curve[rows]]
        rows = rows[np.argsort(scores, kind="stable")]
    yield picture(
        plot.subject(fit, subject=labels.tolist()[codes[rows[len(rows) // 2]]], max_curves=4),
        "One subject's curves",
        "A typical subject's data (dots) and fitted curves"
        + ("." if fit.internals.score_covariance is None else ", with pointwise 95% intervals."),
    )
    if fit.method == "sfpca" or 1 not in choices.live_components(fit, visit_level(fit)):
        return
    if np.isfinite(comparable_spreads(fit, 1)).sum() > 1:
        yield picture(
            plot.variability(fit),
            "A steady and a changeable subject",
            "The smoothed data, a line for each visit, of a subject whose first visit score varies "
            "little and of one whose score varies much: the 5th and 95th percentiles of its SD.",
        )


def _checks(fit: Fit) -> Iterator[Part]:
    lines = calibration_lines(fit.family, fit.inflation, fit.settings, {})
    lines += convergence_lines(fit.bins, fit.diagnostics)
    yield from (Text(line) for line in lines if not line.startswith("Sampler"))
    if "checks" not in fit.diagnostics:  # unsmoothed fits make no claim about their residuals
        return
    checks = check_model(fit, max_cells=_CELLS_CHECKED)
    subset = fit.curves.values.size > _CELLS_CHECKED
    yield picture(
        plot.model_checks(checks, time_of_day=fit.curves.time_of_day),
        "Model checks",
        "In a good fit the fitted mean follows the observed one. A dispersion above 1, "
        "correlation between neighbouring points and extra zeros are the marks of bouts, which "
        "the variance inflation allows for."
        + " Checked on evenly spread curves with about a million cells in all."
        * subset,
    )


def _settings(fit: Fit) -> Iterator[Part]:
    settings = {"family": fit.family, **fit.settings}
    if "breaks" in settings:
        settings["breaks"] = [f"{own:.6g}" for own in settings["breaks"]]
    rows = [[name, _setting(value)] for name, value in settings.items()]
    yield Table("The options of this fit.", ["option", "value"], rows)


def _setting(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_setting(each)}" for name, each in value.items()) or "none"
    if pd.api.types.is_list_like(value):
        texts = list(map(_setting, value))
        return texts[0] if len(set(texts)) == 1 else ", ".join(texts)
    return "not set" if value is None else str(value)


def of_outcome(fit: Fit) -> Iterator[Part]:
    """Show what belongs to one outcome of a joint fit."""
    for section in (_data, _mean, _subjects, _checks, _settings):
        yield from section(fit)


def sections(
    fit: Fit, cox: Any, bin_widths: Any, glm: Any, models: Any
) -> dict[str, Iterable[Part]]:
    """Return the parts under each heading, which are made as they are taken."""
    largest = report_additions.largest(cox)[1] if isinstance(cox, CoxComparison) else cox
    return {
        "Answers": opening(fit, largest, glm, models),
        "Warnings": warnings(fit),
        "Data": _data(fit),
        "Mean": _mean(fit),
        "Components that move the outcome": _leading_components(fit),
        "Components": _components(fit),
        "Subjects": _subjects(fit),
        "Survival": report_additions.survival(cox),
        "Regression": report_additions.regression(glm),
        "Models": report_additions.models(models),
        "Bin widths": report_additions.bin_widths(bin_widths),
        "Checks": _checks(fit),
        "Sampler": report_additions.sampler(fit),
        "Settings": _settings(fit),
        "Methods": closing(fit, largest, glm, models is not None),
    }
