"""The reasons to doubt a fit, in words."""

import numpy as np

from gmfpca.decomposition.selection import LEVELS
from gmfpca.scores.approximate import NEAR_CERTAIN, Estimate, Problem
from gmfpca.spelling import option

_VANISHING_EIGENVALUE = 1e-4  # an SD of 0.01 on the link scale


def model_notes(problem: Problem, estimate: Estimate, converged: bool) -> list[str]:
    """Say what in step 4's result gives reason for doubt."""
    model, notes = estimate.model, []
    if problem.depth(model) > NEAR_CERTAIN:
        notes.append(
            "In part of the domain one outcome is almost certain, as inactivity is at night. Tiny "
            "differences there are large on the link scale, and can dominate the leading "
            "components and their eigenvalues; to study the rest, fit that part of the grid alone."
        )
    if estimate.bounded:
        notes.append(
            f"Eigenvalues were held at their bound of {model.variances.max():.3g}: the components "
            "are chasing bursts amid zeros, and their variances mean little. Keep fewer "
            "components, coarsen the grid or, for counts, use "
            f"{option('family', 'negative_binomial')}."
        )
    if not converged:
        notes.append(
            f"The global model had not converged after {estimate.rounds} rounds; try fewer "
            "components, fewer knots or another family."
        )
    for name, variances in zip(LEVELS, np.split(model.variances, [model.n_top]), strict=True):
        empty = np.flatnonzero(variances < _VANISHING_EIGENVALUE) + 1
        if empty.size:
            notes.append(
                f"The global model finds no variance in {name} components {empty.tolist()}, so "
                "their scores are near zero: the data hold fewer components than were kept."
            )
    return notes + (
        model.family.dispersion.notes(model.dispersion) if model.family.dispersion else []
    )
