"""The reasons to doubt a fit, in words."""

from typing import Any

import numpy as np

from gmfpca.decomposition.selection import LEVELS
from gmfpca.scores.approximate import Estimate
from gmfpca.scores.model import VANISHING_EIGENVALUE
from gmfpca.scores.problem import NEAR_CERTAIN, Problem
from gmfpca.scores.refinement import CONVERGED
from gmfpca.spelling import option


def model_notes(
    problem: Problem, estimate: Estimate, converged: bool, refinement: dict[str, Any] | None
) -> list[str]:
    """Say what in step 4's result gives reason for doubt."""
    model, notes = estimate.model, []
    if refinement and not (refinement["rounds"] and refinement["reason"] == CONVERGED):
        outcome = f"stopped because {refinement['reason']}"
        if refinement["reason"] == CONVERGED:
            outcome = "predicted hidden stretches worse than its start"
        outcome += "" if refinement["rounds"] else ", and was not kept"
        remedy = f"give {option('n_components')}" if problem.calibrate else "calibrate the fit"
        notes.append(f"Refinement {outcome}, so the functions may be biased; {remedy}.")
    if not problem.calibrate and problem.depth(model) > NEAR_CERTAIN:
        notes.append(
            "In part of the domain one outcome is almost certain, as inactivity is at night. Tiny "
            "differences there are large on the link scale, and can dominate the leading "
            "components and their eigenvalues; calibrate the fit."
        )
    if refinement and not len(model.variances):
        notes.append(
            "The data hold 0 components at the subject level, and none at any other: the curves "
            "differ by no more than their noise."
        )
    if estimate.bounded:
        notes.append(
            f"Eigenvalues were held at their bound of {model.variances.max():.3g}: the components "
            "are chasing bursts amid zeros, and their variances mean little. Keep fewer "
            f"components{'' if problem.calibrate else ', or calibrate the fit'}."
        )
    if not converged:
        notes.append(
            f"The global model had not converged after {estimate.rounds} rounds; lower "
            f"{option('n_components')} or {option('knots')}."
        )
    for name, variances in zip(LEVELS, np.split(model.variances, [model.n_top]), strict=True):
        empty = np.flatnonzero(variances < VANISHING_EIGENVALUE) + 1
        if empty.size:
            notes.append(
                f"The global model finds no variance in {name} components {empty.tolist()}, so "
                "their scores are near zero: the data hold fewer components than were kept. "
                f"Lower {option('n_components')}, or leave it out."
            )
    return notes + (
        model.family.dispersion.notes(model.dispersion) if model.family.dispersion else []
    )
