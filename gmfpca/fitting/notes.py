"""The warnings that step 4's result calls for."""

import numpy as np

from gmfpca.data.levels import SUBJECT, VISIT
from gmfpca.fitting.specification import Specification
from gmfpca.results.level import VANISHING_EIGENVALUE
from gmfpca.scores.step import Estimate
from gmfpca.spelling import option

_NEAR_CERTAIN = 6.0  # on the link scale: an outcome is 400 times rarer there than overall
RAN_AWAY = (
    "Refinement was given up, since it began to inflate a stretch where one outcome is almost "
    "certain, so the eigenfunctions are those of step 3; calibrate the fit."
)


def model_notes(
    estimate: Estimate, k: int, specification: Specification, converged: bool
) -> list[str]:
    """Say what gives reason to doubt an outcome's result."""
    model, outcome, notes = estimate.model, estimate.model.outcomes[k], []
    away = outcome.smoother.design @ model.fixed[0, model.splines[k]] - outcome.centre
    depth = np.max(np.abs(away) if outcome.family.bounded else -away)
    if outcome.family.binned and not specification.calibrate and depth > _NEAR_CERTAIN:
        notes.append(
            "In part of the domain one outcome is almost certain, as inactivity is at night. Tiny "
            "differences there are large on the link scale, and can dominate the leading "
            "components and their eigenvalues; calibrate the fit."
        )
    variances = [model.variances(level)[:count] for level, count in enumerate(estimate.counts)]
    if (covariances := estimate.rounds.covariances) and estimate.rounds.is_at_bound:
        notes.append(
            f"Eigenvalues were held at their bound of {covariances.ceiling:.3g}: the components "
            "are chasing bursts amid zeros, and their variances mean little. Keep fewer "
            f"components{'' if specification.calibrate else ', or calibrate the fit'}."
        )
    if not converged:
        notes.append(
            f"The global model had not converged after {estimate.rounds.count} rounds; lower "
            f"{option('n_components')} or {option('knots')}."
        )
    notes += _empty_levels(
        dict(zip(specification.level_names, variances, strict=True)), specification
    )
    estimator = outcome.family.dispersion
    return notes + (estimator.notes(outcome.dispersion) if estimator else [])


def _empty_levels(variances: dict[str, np.ndarray], specification: Specification) -> list[str]:
    notes, names = [], list(variances)
    # Subjects and visits come unasked, and the summary shows if they are empty.
    asked_for = [] if names == [SUBJECT, VISIT] else names[:-1]
    if specification.refine and not any(map(len, variances.values())):
        return [
            f"The data hold 0 components at the {names[0]} level, and none at any other: the "
            "curves differ by no more than their noise."
        ]
    for name, own in variances.items():
        if specification.refine and not len(own) and name in asked_for:
            notes.append(
                f"The data hold 0 components at the {name} level, so it is empty: its groups show "
                "no variance beyond that of the other levels."
            )
        if (empty := np.flatnonzero(own < VANISHING_EIGENVALUE) + 1).size:
            notes.append(
                f"The global model finds no variance in {name} components {empty.tolist()}, so "
                "their scores are near zero: the data hold fewer components than were kept. "
                f"Lower {option('n_components')}, or leave it out."
            )
    return notes
