"""What the report says and shows about outcomes that share their scores."""

from collections.abc import Iterable, Iterator
from itertools import chain, combinations, islice
from typing import Any

import pandas as pd

from gmfpca import plot
from gmfpca.plot import style
from gmfpca.regression.cox.comparison import CoxComparison
from gmfpca.reporting import additions
from gmfpca.reporting import sections as single
from gmfpca.reporting.answers import opening
from gmfpca.reporting.methods import closing
from gmfpca.reporting.parts import Part, Text, picture, table
from gmfpca.results.categorical import CategoricalFit
from gmfpca.results.joint import PARTS, CompositeFit, JointFit, fits_of
from gmfpca.results.level import level_title
from gmfpca.results.summary import level_sentence

TITLE = "Joint functional PCA"
_PAIRS_DRAWN = 3


def facts(joint: JointFit) -> dict[str, str]:
    """Return the figures at the head of the page."""
    first = single.facts(fits_of(joint)[0])
    found = {"Family": joint.family} if isinstance(joint, CompositeFit) else {}
    return found | {
        "Outcomes": ", ".join(joint),
        "Subjects": first["Subjects"],
        "Curves": first["Curves"],
        "Components": " + ".join(str(len(own.eigenvalues)) for own in joint.levels.values()),
    }


def _outcomes(joint: JointFit) -> Iterator[Part]:
    rows = pd.DataFrame({name: single.facts(joint[name]) for name in joint}).T
    rows = rows.drop(columns=["Subjects", "Curves", "Components"]).rename_axis("outcome")
    yield table(rows, "The outcomes. They share each level's scores, and have their own means.")
    if isinstance(joint, CategoricalFit):
        yield picture(
            plot.probabilities(joint),
            "Class probabilities",
            "Each class's fitted share, stacked; thin lines mark the observed shares. Each outcome "
            "is one class against the rest.",
        )


def _components(joint: JointFit) -> Iterator[Part]:
    for name, level in joint.levels.items():
        yield Text(f"{level_title(name)} level", "heading")
        yield Text(f"Here {level_sentence(level)}")
        if not len(level.eigenvalues):
            continue
        shares = joint.parts(name).add_prefix("in ")
        formats = dict.fromkeys(["share", *shares], ".1%")
        yield table(pd.concat([level.eigenvalues, level.share, shares], axis=1), PARTS, formats)
        yield picture(
            plot.shared_components(joint, level=name),
            f"Components of level {name} as curves",
            "A row for each leading component: each outcome's mean, and the curves that a score "
            "one SD above or below zero gives.",
        )


def _correlations(joint: JointFit) -> Iterator[Part]:
    for a, b in islice(combinations(joint, 2), _PAIRS_DRAWN):
        axes = style.panels(None, len(joint.levels), 3, size=(4.6, 3.6))
        for axis, level in zip(axes, joint.levels, strict=True):
            plot.correlation(joint, a, b, axis, level=level)
        yield picture(
            axes[0],
            f"Correlation of {a} and {b}",
            f"How {a} at one point (up) goes with {b} at another (across), on their link scales.",
        )


def sections(joint: JointFit, cox: Any, glm: Any, models: Any) -> dict[str, Iterable[Part]]:
    """Return the parts under each heading: what is shared, and then each outcome."""
    largest = additions.largest(cox)[1] if isinstance(cox, CoxComparison) else cox
    first = fits_of(joint)[0]
    every: dict[str, Any] = {
        "Warnings": single.warnings(joint),
        "Outcomes": _outcomes(joint),
        "Shared components": _components(joint),
        "Correlations": _correlations(joint),
    }
    for name, own in joint.outcomes.items():
        # The totals of a part, such as the amounts that zeros might have had, answer nothing.
        partial = isinstance(joint, CompositeFit) and not isinstance(joint, CategoricalFit)
        answers = [] if partial else opening(own, None, None, None)
        every[f"Outcome {name}"] = chain(answers, single.of_outcome(own))
    every |= {
        "Survival": additions.survival(cox),
        "Regression": additions.regression(glm),
        "Models": additions.models(models),
        "Sampler": additions.sampler(first),
        "Methods": closing(joint, largest, glm, models is not None),
    }
    return every
