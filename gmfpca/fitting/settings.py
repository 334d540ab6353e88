"""The options of `fit` and `mfpca`, checked, as the plain values that a `Fit` records."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gmfpca.arguments import check_type, one_of, whole_number
from gmfpca.data.curves import Curves
from gmfpca.data.levels import SUBJECT, VISIT, fixed_part, levels_of
from gmfpca.data.requirements import check_is_curves
from gmfpca.decomposition.moments import WEIGHTS
from gmfpca.decomposition.selection import Selection
from gmfpca.inference.survey import Survey, survey_settings

_MFPCA_SHARE = 0.99  # of the variance, as in the fast MFPCA paper


def checked_survey(survey: Any) -> dict[str, Any] | None:
    """Check the argument ``survey``, and return it as a fit records it."""
    check_type(survey, "survey", Survey | None, "gmfpca.Survey(weights, strata, psu)")
    return survey_settings(survey)


def _level_names(formula: str | None, curves: Curves | None, *rules: Any) -> list[str]:
    """Return the levels that the rules speak of; until the curves are known, take their word."""
    if formula is None or fixed_part(formula) == formula:
        return [SUBJECT, VISIT]
    if curves is None:
        named = list({name: 0 for own in rules if isinstance(own, Mapping) for name in own})
        count = next((len(own) for own in rules if isinstance(own, list | tuple)), 1)
        return named + [""] * (count - len(named))
    check_is_curves(curves)
    names = [level.name for level in levels_of(formula, curves)]
    return [SUBJECT, VISIT] if names == [SUBJECT] else names


def mfpca_settings(
    periodic: bool = False,
    n_components: Any = None,
    explained: Any = 0.99,
    visit_effects: bool = False,
    weight: str = "curve",
    knots: int | None = None,
    formula: str | None = None,
    max_sssod: Any = None,
    calibrate: bool = False,
    survey: Survey | None = None,
    curves: Curves | None = None,
) -> dict[str, Any]:
    """Check `mfpca`'s options."""
    names = _level_names(formula, curves, n_components, explained, max_sssod)
    return vars(Selection.of(n_components, explained, max_sssod, names, _MFPCA_SHARE)) | {
        "periodic": bool(periodic),
        "visit_effects": bool(visit_effects),
        "weight": one_of(weight, "weight", WEIGHTS),
        "knots": None if knots is None else whole_number(knots, "knots"),
        "formula": formula,
        "calibrate": bool(calibrate),
        "survey": checked_survey(survey),
    }


def fit_settings(
    bin_width: Any = 0.05,
    periodic: bool = False,
    n_components: Any = None,
    explained: Any = None,
    visit_effects: bool = False,
    formula: str | None = None,
    local: str = "native",
    refine: bool = True,
    knots: int | None = None,
    max_sssod: Any = None,
    calibrate: bool = True,
    survey: Survey | None = None,
    curves: Curves | None = None,
    link: str | None = None,
    offset: Any = None,
) -> dict[str, Any]:
    """Check `fit`'s options; `CheckedStudy.of` checks the last two, and takes an array out."""
    shared = (periodic, n_components, explained, visit_effects, "curve", knots, formula, max_sssod)
    rules = n_components, explained, max_sssod
    return mfpca_settings(*shared, calibrate, survey, curves) | {
        **vars(Selection.of(*rules, _level_names(formula, curves, *rules), refined=bool(refine))),
        "bin_width": bin_width.item() if isinstance(bin_width, np.generic) else bin_width,
        "local": local,
        "refine": bool(refine),
        **{name: own for name, own in (("link", link), ("offset", offset)) if own is not None},
    }
