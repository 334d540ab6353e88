"""A fit, as a person would read it."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.cells import OWN_TIMES
from gmfpca.data.curves import Curves
from gmfpca.families import get_family
from gmfpca.results.level import Level
from gmfpca.spelling import either

_DIFFERENT_ORDERS = 0.5  # the squared correlation of the first scores on the two scales
_MOST_ROWS = 10  # of a level's components
COLUMNS = (
    "An eigenvalue is the variance of a component's scores, and its share is of the whole variance "
    "of its level. Roughness grows with the wiggles of its curve."
)
_REMAINDER = " A remainder is the variance outside the components, which intervals allow for."


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def design_lines(levels: Mapping[str, Level], curves: Curves) -> list[str]:
    """Name the levels with their groups and slopes, and say how own times came to the grid."""
    named = []
    for name, level in levels.items():
        count = len(level.scores)
        what = "curve" if name == list(levels)[-1] and count == len(curves) else "group"
        slopes = f", with a slope in {' and in '.join(level.slopes)}" if level.slopes else ""
        named.append(f"{name} ({count:,} {what}{'s' * (count != 1)}{slopes})")
    moves = [f"{step.description}." for step in curves.steps if step.name == OWN_TIMES]
    return [f"Levels: {'; '.join(named)}", *moves]


def survey_lines(settings: Mapping[str, Any]) -> list[str]:
    """Name a fit's survey design, if it has one."""
    if not (survey := settings.get("survey")):
        return []
    roles = {"weights": "weights", "strata": "strata", "psu": "sampling units"}
    named = ", ".join(f"{words} {survey[key]}" for key, words in roles.items() if survey[key])
    return [f"Survey design: {named}. The estimates describe the population."]


def spline_lines(settings: Mapping[str, Any]) -> list[str]:
    """Say that knots were added, if they were."""
    if "breaks" not in settings:
        return []
    widths = np.diff(settings["breaks"])
    return [
        f"Knots were added for the curves' fine structure: {len(widths)} spline intervals, "
        f"{widths.min():.2g} to {widths.max():.2g} wide."
    ]


def class_names(cutpoints: np.ndarray, names: tuple[str, ...] | None) -> list[str]:
    """Return what the classes are called."""
    return list(names or (f"class {k}" for k in range(len(cutpoints) + 1)))


def class_lines(cutpoints: np.ndarray | None, names: tuple[str, ...] | None) -> list[str]:
    """Give an ordinal fit's classes and cutpoints."""
    if cutpoints is None:
        return []
    return [
        f"Classes: {'; '.join(class_names(cutpoints, names))}. The cutpoints between them are "
        f"{', '.join(map('{:.3g}'.format, cutpoints))} on the scale of log odds."
    ]


def component_table(level: Level) -> pd.DataFrame:
    """Tabulate a level's eigenvalues, shares of variance and roughness."""
    return pd.DataFrame(
        {
            "eigenvalue": level.eigenvalues,
            "share": level.share,
            "cumulative": level.share.cumsum(),
            "roughness": level.sssod,
        }
    )


def level_sentence(level: Level, n_empty: int = 0) -> str:
    """Say how much of a level's variance its components hold; some may have collapsed."""
    if not (count := len(level.eigenvalues) - n_empty):
        return "no component stands out from the noise."
    subject = f"{count} components hold" if count > 1 else "one component holds"
    empty = f"; {n_empty} more {'are' if n_empty > 1 else 'is'} empty" if n_empty else ""
    return f"{subject} {level.retained:.1%} of its variance{empty}."


def orders_differ(diagnostics: Mapping[str, Any]) -> bool:
    """Tell whether the leading components are not those that move the outcome most."""
    return diagnostics.get("checks", {}).get("scale_agreement", 1) < _DIFFERENT_ORDERS


def calibration_lines(
    family: str, inflation: float, settings: Mapping[str, Any], diagnostics: Mapping[str, Any]
) -> list[str]:
    """Say what the inflation means, and on which scale the components are ordered."""
    lines = []
    if get_family(family).free_scale:
        what = "a total over a long stretch" if settings.get("calibrate") else "a point"
        lines.append(
            f"Variance inflation {inflation:,.4g}: in the values' unit, the variance of {what} is "
            "that many times its mean. All SDs and intervals allow for that."
        )
    elif inflation > 1:
        figure = f"{inflation:,.{int(inflation < 100)}f}"
        lines.append(
            f"Variance inflation {figure}: totals over long stretches vary {figure} times as much "
            "as those of independent points, as with bouts. All SDs and intervals allow for that."
        )
    elif settings.get("calibrate"):
        lines.append("Variance inflation 1: the points vary as independent ones would.")
    if settings.get("scale") == "response":
        lines.append("The components are in the order of how much they move the outcome.")
    elif orders_differ(diagnostics):
        remedy = either('gmfpca.rotate(fit, "response")', "--scale response")
        lines.append(
            "The leading components are not those that move the outcome most, since the link "
            f"scale magnifies stretches where it is rare; {remedy} puts those first."
        )
    return lines


def convergence_lines(bins: pd.DataFrame | None, diagnostics: Mapping[str, Any]) -> list[str]:
    """Say in a sentence each how the local fits, step 4, refinement and sampling went."""
    lines = []
    if bins is not None:
        lines.append(
            f"Local fits: {bins['converged'].sum():,} of {len(bins):,} bins converged, "
            f"{bins['singular'].sum():,} singular."
        )
    if step := diagnostics.get("global_model"):
        outcome = "converged" if step["converged"] else "did not converge"
        lines.append(f"Global model: {outcome} in {step['rounds']} rounds.")
    if step := diagnostics.get("refinement"):
        lines.append(
            "Refinement: the loss in predicting hidden stretches went from "
            f"{step['loss_before']:.5g} to {step['loss_after']:.5g}."
        )
    if step := diagnostics.get("sampler"):
        kept = "all stored" if step["thin"] == 1 else f"one in {step['thin']} stored"
        lines.append(
            f"Sampler: {step['engine']}, {step['chains']} chains x {step['draws']:,} draws "
            f"({kept}), prior {step['prior']}; over the eigenvalues, largest R-hat "
            f"{step['max_rhat']:.3f} and least bulk ESS {step['min_ess']:.0f}; "
            f"{step['divergences']:,} divergences."
        )
    if step := diagnostics.get("checks"):
        lines.append(
            f"Model checks: Pearson dispersion {step['dispersion']:.3g}; leftover correlation "
            f"between neighbouring points {step['correlation']:.2f}."
        )
    return lines


def _component_lines(level: Level, live: pd.Index) -> str:
    """Tabulate the leading components, then the later ones together, and the remainder."""
    table, rows = component_table(level), []
    # A line for the rest is no shorter than a line for the last.
    shown = len(table) if len(table) <= _MOST_ROWS + 1 else _MOST_ROWS
    for number, (value, share, total, roughness) in table.iloc[:shown].iterrows():
        figures = f"{value:.4g}", f"{share:.1%}", f"{total:.1%}", f"{roughness:.4g}"
        rows.append((number, *(figures if number in live else ("empty", "", "", ""))))
    if len(rest := table.iloc[shown:]):
        value, share = rest["eigenvalue"].sum(), rest["share"].sum()
        figures = f"{value:.4g}", f"{share:.1%}", f"{level.retained:.1%}", ""
        empty = rest.index.intersection(live).empty
        name = f"{rest.index[0]} to {rest.index[-1]}"
        rows.append((name, *(("empty", "", "", "") if empty else figures)))
    if level.remainder is not None:
        rows.append(("remainder", "", f"{1 - level.retained:.1%}", "100.0%", ""))
    text = pd.DataFrame(rows, columns=["component", *table]).to_string(index=False)
    return "\n".join(line.rstrip() for line in text.splitlines())


def summarise(
    heading: list[str], levels: Mapping[str, Level], live: Mapping[str, pd.Index], notes: list[str]
) -> Summary:
    """Put a table of each level's components between the heading and the notes."""
    lines, legend = [textwrap.fill(line, 100, subsequent_indent="  ") for line in heading], COLUMNS
    for name, level in levels.items():
        n_empty = len(level.eigenvalues) - len(live[name])
        lines += ["", f"Level {name}: {level_sentence(level, n_empty)}"]
        if len(live[name]):
            lines.append(_component_lines(level, live[name]))
            legend = legend if level.remainder is None else COLUMNS + _REMAINDER
    lines += ["", *(textwrap.fill(note, 100, subsequent_indent="  ") for note in (legend, *notes))]
    return Summary("\n".join(lines).rstrip())
