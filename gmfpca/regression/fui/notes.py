"""The reasons to doubt a result of `fui`, in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.regression.fui.model import Model
from gmfpca.spelling import option

_INFLATED_VARIANCE = 25.0  # on the link scale
# Beyond both, the Laplace approximation moves an intercept by a tenth or more.
_MOSTLY_EVENTLESS, _SIZEABLE_VARIANCE = 0.6, 2.0
# From here on, the far smaller bias of expectation propagation nears a standard error.
_MANY_GROUPS = 500
_FEW_RESAMPLES, _FEW_SUBJECTS = 20, 10  # below these, a standard error is off by a sixth
_TOLERATED_SHARE = 0.05  # of the refits: fewer barely move a standard error
_OVERDISPERSED = 1.2  # the fitted effects keep the ratio of a model that holds below 1


def of_points(
    points: pd.DataFrame,
    generalized: bool,
    random_variance: np.ndarray,
    eventless: np.ndarray,
    model: Model,
) -> list[str]:
    """Describe the pointwise models that are not ordinary maximum likelihood fits."""
    sparse = (eventless > _MOSTLY_EVENTLESS) & (random_variance > _SIZEABLE_VARIANCE)
    inflated, fitted = random_variance > _INFLATED_VARIANCE, generalized & ~points["constant"]
    reasons = [
        (
            ~points["estimable"],
            "the observed curves do not determine every term. `raw` is NaN there, and the "
            "coefficients and their bands are interpolated from the neighbouring points.",
        ),
        (
            points["constant"] & generalized,
            "the outcome is constant, so no finite estimate exists. `raw` holds the rate of half "
            "an event there, and the coefficients and their bands are interpolated from the "
            "neighbouring points.",
        ),
        (
            points["separated"],
            "the covariates (almost) separate the outcomes, so a weak prior keeps the estimates "
            "finite; coarsen() the curves or remove terms.",
        ),
        (
            points["estimable"] & ~points["converged"],
            "the mixed model did not converge; simplify the random effects, and check that the "
            "curves of a group differ there.",
        ),
        (
            fitted & (sparse | inflated) & model.laplace,
            "most groups have no event, or the random effects' variance is above "
            f"{_INFLATED_VARIANCE:g}. The Laplace approximation inflates that variance and pushes "
            "the intercept outwards, beyond what its band allows for; leave out "
            f"{option('laplace', True)}.",
        ),
        (
            fitted & (inflated | sparse & (len(model.subjects) > _MANY_GROUPS)) & model.propagated,
            "most groups have no event, or their outcomes hardly vary. With several random effects "
            "the likelihood is approximate, and understates their variance and the intercept's "
            "size by more than its band allows for; keep one random effect, which is integrated "
            "exactly, or coarsen() the curves.",
        ),
    ]
    return [
        f"At {flags.sum()} of {len(points)} grid points (first: {points.index[flags.argmax()]:g}) "
        f"{reason}"
        for flags, reason in reasons
        if flags.any()
    ]


def of_variation(pearson: float) -> list[str]:
    """Say if counts vary more than the model allows, given a typical point's Pearson ratio."""
    note = (
        f"The counts vary {pearson:.1f} times as much as the model allows, as they do when a "
        "subject's visits differ. The bands hold, but the intercept then includes that variation. "
        f"Add (1 | subject:visit) to the formula or, for counts without trials, give "
        f"{option('family', 'negative_binomial')}."
    )
    return [note] if pearson > _OVERDISPERSED else []


def of_bootstrap(diagnostics: Mapping[str, Any], n_boot: int, n_subjects: int) -> list[str]:
    """Describe why the bootstrap's standard errors may be wrong."""
    reasons = [
        (
            n_boot < _FEW_RESAMPLES,
            f"{option('n_boot', n_boot)} gives rough standard errors; use 100 or more.",
        ),
        (
            n_subjects < _FEW_SUBJECTS,
            f"A bootstrap of {n_subjects} subjects gives rough standard errors; take the bands as "
            "a guide only.",
        ),
        (
            diagnostics["redrawn"] > _TOLERATED_SHARE * n_boot,
            f"{diagnostics['redrawn']} resamples could not determine every term and were drawn "
            "again. Terms that rest on few subjects have bands that are too narrow; merge rare "
            "categories.",
        ),
        (
            diagnostics["interpolated"] > _TOLERATED_SHARE,
            f"{diagnostics['interpolated']:.0%} of the bootstrap's models had no estimate and were "
            "interpolated, which can narrow the bands; coarsen() the curves.",
        ),
        (
            diagnostics["unconverged"] > _TOLERATED_SHARE / 5,
            f"{diagnostics['unconverged']:.0%} of the bootstrap's models did not converge; "
            "simplify the random effects.",
        ),
    ]
    return [message for applies, message in reasons if applies]
