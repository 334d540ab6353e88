"""The report's opening: the answers, in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.answers.findings import MOST_VISITS, Estimate, Findings, described
from gmfpca.plot import scales, style
from gmfpca.plot.answers import draw_curve, draw_reliability
from gmfpca.regression.cox.score_curves import has_effect_curve
from gmfpca.regression.cox.score_result import ScoreCox
from gmfpca.regression.glm.result import ScoreGlm
from gmfpca.reporting.parts import Part, Text, listed, picture
from gmfpca.results.fit import Fit, family_of

_TARGET = 0.8  # the reliability that studies of wear time ask for
_MOST_STRETCHES = 3
_MOST_DRAWN = 4  # contrasts


def _with_interval(row: pd.Series, scale: float = 1.0) -> str:
    """Write an estimate and its interval, to the digits that the interval's width supports."""
    values = scale * row[["estimate", "lower", "upper"]].to_numpy(float)
    estimate, (lower, upper) = values[0], np.sort(values[1:])
    if not 0 < upper - lower < np.inf:
        return f"{estimate:,.4g} (no interval)"
    digits = 1 - int(np.floor(np.log10((upper - lower) / 2)))
    texts = (f"{round(own, digits) + 0:,.{max(digits, 0)}f}" for own in (estimate, lower, upper))
    return "{} (95% CI {} to {})".format(*texts)


def _place(at: float, time_of_day: bool) -> str:
    return style.clock(round(at)) if time_of_day else f"{at:.4g}"


def _stretches(curve: pd.DataFrame, null: float, time_of_day: bool, *words: str) -> str:
    """Say where a joint band lies above the null value, and where below."""
    found, grid = [], curve.index
    for word, clear in zip(words, (curve["lower"] > null, curve["upper"] < null), strict=True):
        edges = np.flatnonzero(np.diff(clear.to_numpy(int), prepend=0, append=0)).reshape(-1, 2)
        longest = np.sort(edges[np.argsort(-np.diff(edges)[:, 0])[:_MOST_STRETCHES]], axis=0)
        ends = [
            [_place(grid[k], time_of_day) for k in (first, stop - 1)] for first, stop in longest
        ]
        spans = [f"at {a}" if a == b else f"from {a} to {b}" for a, b in ends]
        spans += ["elsewhere"] * (len(edges) > len(longest))
        if spans:
            found.append(f"{word} {'throughout' if clear.all() else listed(spans)}")
    return "; and ".join(found)


def _measure(fit: Fit, found: Findings) -> tuple[str, float]:
    """Name what a window sums to, and give the factor from the total to that."""
    family, (start, stop) = family_of(fit), found.window
    whole = found.points == len(fit.mean)
    if family.size_name is None:  # a sum of measurements or of classes means little
        span = "over the grid" if whole else f"from {start} to {stop}"
        return f"{family.response_label.lower()} averaged {span}", 1 / found.points
    name = f"total from {start} to {stop}"
    if whole:
        name = "daily total" if fit.curves.time_of_day else "total over the grid"
    unit = "trial" if family.size_name == "trials" else "unit of exposure"
    return name + f", at one {unit} a point," * found.per_unit, 1.0


def _contrast(own: Estimate, fit: Fit, found: Findings) -> str:
    (name, scale), total = _measure(fit, found), own.total.iloc[0]
    if found.ratio:
        size = f"{_with_interval(total)} times as high"
    elif total["estimate"] < 0:
        size = f"lower by {_with_interval(total, -scale)}"
    else:
        size = f"higher by {_with_interval(total, scale)}"
    text = f"With {described(own.a) or 'the sample as it is'} rather than {described(own.b)}, "
    text += f"the {name} is {size}."
    if where := _stretches(own.curve, found.ratio, fit.curves.time_of_day, "higher", "lower"):
        return f"{text} The curve is clearly {where}."
    if own.curve["se"].notna().all():
        text += " The curves do not clearly differ at any point."
    return text


def _reliability(fit: Fit, found: Findings) -> str:
    assert found.intraclass is not None
    usual, needed = max(round(found.intraclass.visits), 2), found.intraclass.visits_needed(_TARGET)
    visit = "day" if fit.curves.time_of_day else "curve"
    one, several = (row for _, row in found.intraclass.table(np.array([1, usual])).iterrows())
    text = (
        f"One {visit} measures a subject's {_measure(fit, found)[0]} with a reliability of "
        f"{_with_interval(one)}, and the mean of {usual:,} with {_with_interval(several)}."
    )
    if 1 < needed < np.inf:
        text += f" A reliability of {_TARGET} takes {needed:,.0f} {visit}s."
    if found.reliability_subjects:
        text += (
            f" This rests on {found.reliability_subjects:,} evenly spread subjects; "
            "gmfpca.reliability and `gmfpca answers` use all."
        )
    return text


def sentences(fit: Fit, found: Findings) -> Iterator[str]:
    """Put the findings in words."""
    if found.mean is not None:
        (name, scale), curve = _measure(fit, found), found.mean.curve["estimate"]
        whose = f"With {described(found.mean.a)}" if found.mean.a else "In the population"
        text = f"{whose}, the {name} is {_with_interval(found.mean.total.iloc[0], scale)}"
        peak = _place(curve.idxmax(), fit.curves.time_of_day)
        text += f" on average. The mean curve is highest at {peak}."
        if found.missing:
            text += (
                f" The fit fills in the {100 * found.missing:.2g}% of cells that are missing, as "
                "if they were missing at random."
            )
        yield text
    yield from (_contrast(own, fit, found) for own in found.contrasts)
    if found.intraclass is not None:
        yield _reliability(fit, found)


def _effect(result: ScoreCox | ScoreGlm, time_of_day: bool) -> str:
    outcome = "hazard"
    if isinstance(result, ScoreGlm):
        outcome = result.settings["outcome"] or "outcome"
    words = (f"a {way} {outcome} where it is raised" for way in ("higher", "lower"))
    if where := _stretches(result.coefficient_function(), 0, time_of_day, *words):
        return f"A subject's curve clearly goes with {where}."
    return f"At no point does a subject's curve clearly go with the {outcome}."


def _figures(fit: Fit, found: Findings) -> Iterator[Part]:
    time_of_day, label = fit.curves.time_of_day, scales.response_label(fit)
    if family_of(fit).size_name and scales.size_name(fit) and not found.per_unit:
        label = "Count"
    assert found.mean is not None
    shown = found.contrasts[:_MOST_DRAWN]
    count = 1 + len(shown) + (found.intraclass is not None)
    columns = 2 if count in (1, 2, 4) else 3
    axes = style.panels(None, count, columns, size=(12.4 / columns, 3.0))
    draw_curve(axes[0], found.mean.curve, time_of_day)
    axes[0].set_title("Population mean", fontsize=10)
    axes[0].set_ylabel(label)
    for axis, own in zip(axes[1:], shown, strict=False):
        draw_curve(axis, own.curve, time_of_day)
        style.zero_line(axis)
        names = (style.short(described(setting)) for setting in (own.a, own.b))
        axis.set_title("{}\nless {}".format(*names), fontsize=10)
    if found.intraclass is not None:
        draw_reliability(axes[-1], found.intraclass, _TARGET, MOST_VISITS, 0.95)
    yield picture(
        axes,
        "Answers",
        "The mean over all subjects"
        + ", and its contrasts with other covariates as in the sample" * bool(shown)
        + ". A band covers a whole curve with 95% confidence.",
    )


def opening(
    fit: Fit, cox: Any, glm: ScoreGlm | None, models: pd.DataFrame | None
) -> Iterator[Part]:
    """Give the answers; subjects scored under an earlier fit are no sample to give them for."""
    found = None if fit.diagnostics.get("predicted") else Findings.usual(fit)
    if found is not None:
        yield from map(Text, sentences(fit, found))
    for result in (cox, glm):
        if isinstance(result, ScoreCox | ScoreGlm) and has_effect_curve(result):
            yield Text(_effect(result, fit.curves.time_of_day))
    if models is not None:
        close = models.index[models["difference"] <= 2 * models["difference_se"]]
        best = models["loss"].idxmin()
        rivals = ", ".join(str(name) for name in close if name != best)
        text = f"Of {len(models)} models, {best} predicts held-out windows best"
        yield Text(text + (f", but not clearly better than {rivals}." if rivals else "."))
    if found is not None:
        yield from (Text(note, "warning") for note in found.notes)
        if fit.warnings:
            yield Text("The fit raised warnings, below; read them before you use these.", "warning")
        if found.mean is not None:
            yield from _figures(fit, found)
