"""Between labelled `Curves` and `Fit` above, and the solvers' arrays below."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.api.arguments import check_response
from gmfpca.data.curves import Curves
from gmfpca.data.preparation import observed_points, unbroadcast
from gmfpca.decomposition.multilevel import Basis
from gmfpca.errors import InputError, warn
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.components import Components
from gmfpca.numerics.families import BINOMIAL, Family, get_family
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.results.fit import Fit
from gmfpca.results.level import label_level
from gmfpca.scores.model import GlobalModel, working_precision


def observations(curves: Curves, family: Family, design: np.ndarray) -> Observations:
    """Check the values against the family, and arrange them by subject."""
    size = check_response(curves, family)
    groups, rows = Groups.sorting(curves.subject.factorize()[0])
    return Observations(curves.values, size, rows, groups, design[rows])


def precision_for(data: Observations, family: Family) -> type:
    """Choose the precision of work on these cells."""
    cells = (
        unbroadcast(data.size) if family.code == BINOMIAL and data.size is not None else data.values
    )
    return working_precision(family, cells)


def missing_data_notes(curves: Curves) -> list[str]:
    """Say which curves have no observed value, and so no information of their own."""
    empty = np.flatnonzero(observed_points(curves.values) == 0)
    if not empty.size:
        return []
    return [
        f"{empty.size} curves have no observed value, the first in row {empty[0]} (subject "
        f"{curves.subject[empty[0]]}); their own scores are those of the prior."
    ]


def label_scores(
    curves: Curves,
    data: Observations,
    basis: Basis,
    nested: bool,
    eigenvalues: np.ndarray,
    scores: np.ndarray,
    covariance: np.ndarray,
    covariance_row: np.ndarray | None = None,
) -> dict[str, Any]:
    """Return a `Fit`'s levels and score covariances, from rows that stand subject by subject."""
    n_top = len(basis.subject)
    row = np.arange(len(curves)) if covariance_row is None else covariance_row
    first, second = np.triu_indices(len(eigenvalues))
    sd = np.sqrt(np.maximum(covariance[:, first == second], 0), dtype=float)[row]
    codes, subjects = curves.subject.factorize()
    leading = data.groups.starts[:-1]
    top, bottom = slice(n_top), slice(n_top, None)
    levels = {
        "subject": label_level(
            basis.subject,
            curves.grid,
            subjects.rename("subject"),
            codes,
            scores[leading, top],
            sd[leading, top],
            eigenvalues[top],
        )
    }
    if nested:
        visits = curves.visit.factorize()
        units = pd.MultiIndex([subjects, visits[1]], [codes, visits[0]], names=["subject", "visit"])
        levels["visit"] = label_level(
            basis.visit,
            curves.grid,
            units,
            np.arange(len(curves)),
            data.to_input_order(scores[:, bottom]),
            data.to_input_order(sd[:, bottom]),
            eigenvalues[bottom],
        )
    return {
        "levels": levels,
        "_score_covariance": covariance,
        "_covariance_row": data.to_input_order(row),
    }


def check_is_fit(fit: Any, action: str) -> None:
    """Refuse anything but a fit of subjects and visits."""
    if not isinstance(fit, Fit) or fit.method == "sfpca":
        given = "from sfpca" if isinstance(fit, Fit) else f"a {type(fit).__name__}"
        raise InputError(
            f"{action} needs the result of gmfpca.fit or gmfpca.mfpca; this is {given}."
        )


def basis_of(fit: Fit) -> Basis:
    """Return a fit's eigenfunctions with step 3's eigenvalues."""
    parts = [Components(np.empty((0, len(fit.mean))), np.empty(0), 0.0)] * 2
    for k, level in enumerate(fit.levels.values()):
        initial = level.initial_eigenvalues.to_numpy()
        parts[k] = Components(
            level.eigenfunctions.to_numpy().T, initial, initial.sum() / level.retained
        )
    return Basis(*parts)


def model_of(fit: Fit, data: Observations) -> GlobalModel:
    """Return a fit's global model, for the points in view of ``data`` and the user's design."""
    smoother = Smoother.on_grid(fit.curves.grid, fit.settings["knots"], fit.settings["periodic"])
    family = get_family(fit.family)
    return GlobalModel(
        family,
        fit.dispersion or fit.noise_variance or 1.0,
        Banded.of(smoother.design, precision_for(data, family), data.columns),
        smoother.coefficients(fit._fixed_functions()),
        smoother.coefficients(fit._loadings()),
        np.concatenate([level.eigenvalues for level in fit.levels.values()]),
        len(fit.levels["subject"].eigenvalues),
    )


def with_warnings(fit: Fit, notes: list[str]) -> Fit:
    """Raise the notes as warnings, and record them on the fit."""
    warn(*notes)
    return replace(fit, warnings=(*fit.warnings, *notes))
