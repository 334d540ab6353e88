"""Cox models on a few columns: statsmodels' fit, and stepwise selection by AIC."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfpca.regression.cox.likelihood import Estimate, maximise, standardised
from gmfpca.regression.cox.risk_sets import RiskSets


class Step(NamedTuple):
    """One move of a stepwise selection."""

    change: str
    terms: list[str]  # those in the model afterwards
    aic: float


def fit_native(sets: RiskSets, design: np.ndarray) -> Estimate:
    """Fit by vectorised Newton steps, which take weights and are quick enough for folds."""
    scaled, scale = standardised(design)
    return Estimate.of(sets, design, scale, maximise(sets, scaled))


def fit_statsmodels(sets: RiskSets, design: np.ndarray) -> Estimate:
    """Fit with statsmodels' PHReg, whose undamped Newton steps need a start near the maximum.

    Where there is no finite maximum the start is returned, marked as undetermined.
    """
    from statsmodels.duration.hazard_regression import PHReg

    scaled, scale = standardised(design)
    start = maximise(sets, scaled)
    if not len(scale) or start.undetermined.any() or not start.converged:
        return Estimate.of(sets, design, scale, start)
    model = PHReg(sets.time, scaled, sets.event.astype(int), strata=sets.stratum, ties=sets.ties)
    fitted = model.fit(start_params=start.coefficients)
    estimate = Estimate.of(sets, design, scale, replace(start, coefficients=fitted.params))
    return replace(estimate, covariance=fitted.cov_params() / np.outer(scale, scale))


def select_stepwise(
    sets: RiskSets,
    design: np.ndarray,
    terms: Mapping[str, list[int]],
    needs: Mapping[str, set[str]],
) -> list[Step]:
    """From the full model, drop or restore the term that lowers AIC most, until none does.

    A term is a group of columns, and stays only with the terms that it ``needs``.
    """
    scaled, _ = standardised(design)

    def fit(chosen: list[str], start: np.ndarray) -> tuple[float, np.ndarray]:
        columns = sorted(column for name in chosen for column in terms[name])
        coefficients = np.zeros(design.shape[1])
        maximum = maximise(sets, scaled[:, columns], start=start[columns])
        if not maximum.converged:  # nearly collinear terms leave a poor start when one goes
            maximum = maximise(sets, scaled[:, columns])
        coefficients[columns] = maximum.coefficients
        return 2 * len(columns) - 2 * maximum.likelihood.value, coefficients

    chosen = list(terms)
    aic, coefficients = fit(chosen, np.zeros(design.shape[1]))
    steps = [Step("start", chosen, aic)]
    while True:
        moves = {}
        for name in terms:
            trial = [term for term in terms if (term in chosen) != (term == name)]
            if all(needs[term] <= set(trial) for term in trial):
                moves[name] = (*fit(trial, coefficients), trial)
        best = min(moves, key=lambda name: moves[name][0], default=None)
        if best is None or moves[best][0] > aic - 1e-7:
            return steps
        aic, coefficients, chosen = moves[best]
        steps.append(Step(f"{'+' if best in chosen else '-'} {best}", chosen, aic))
