"""The options of `fit` and `mfpca`, checked, as the plain values that a `Fit` records."""

from typing import Any

import numpy as np

from gmfpca.arguments import check_type, one_of, whole_number
from gmfpca.decomposition.multilevel import WEIGHTS
from gmfpca.decomposition.selection import Selection
from gmfpca.inference.survey import Survey, survey_settings
from gmfpca.numerics.splines import DEFAULT_KNOTS

_MFPCA_SHARE = 0.99  # of the variance, as in the fast MFPCA paper


def checked_survey(survey: Any) -> dict[str, Any] | None:
    """Check the argument ``survey``, and return it as a fit records it."""
    check_type(survey, "survey", Survey | None, "gmfpca.Survey(weights, strata, psu)")
    return survey_settings(survey)


def mfpca_settings(
    periodic: bool = False,
    n_components: Any = None,
    explained: Any = 0.99,
    visit_effects: bool = False,
    weight: str = "curve",
    knots: int = DEFAULT_KNOTS,
    formula: str | None = None,
    max_sssod: Any = None,
    calibrate: bool = False,
    survey: Survey | None = None,
) -> dict[str, Any]:
    """Check `mfpca`'s options."""
    return vars(Selection.of(n_components, explained, max_sssod, usual=_MFPCA_SHARE)) | {
        "periodic": bool(periodic),
        "visit_effects": bool(visit_effects),
        "weight": one_of(weight, "weight", WEIGHTS),
        "knots": whole_number(knots, "knots"),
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
    knots: int = DEFAULT_KNOTS,
    max_sssod: Any = None,
    calibrate: bool = True,
    survey: Survey | None = None,
) -> dict[str, Any]:
    """Check `fit`'s options."""
    shared = (periodic, n_components, explained, visit_effects, "curve", knots, formula, max_sssod)
    return mfpca_settings(*shared, calibrate, survey) | {
        **vars(Selection.of(n_components, explained, max_sssod, refined=bool(refine))),
        "bin_width": bin_width.item() if isinstance(bin_width, np.generic) else bin_width,
        "local": local,
        "refine": bool(refine),
    }
