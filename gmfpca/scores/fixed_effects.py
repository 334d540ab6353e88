"""The gradient and information of the smooth fixed effects, with the scores integrated out."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gmfpca.inference.sandwich import Equations
from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import PenalisedStep, penalised_step
from gmfpca.numerics.solver import spans
from gmfpca.scores.model import GlobalModel, Outcome
from gmfpca.scores.moments import outer_sum
from gmfpca.scores.posterior import Posterior, transposed

# A weak normal prior on each spline coefficient: finite effects where an outcome never occurs.
RIDGE = 20.0**-2
# Along the eigenfunctions an effect is poorly determined, so a roughness penalty would flatten it
# and leave its bands too narrow. That part has a prior of its own: this many sampling variances.
# Precise curves outweigh the smaller one, so a calibrated fit takes the larger.
_FREE_VARIANCE, _CALIBRATED_FREE_VARIANCE = 10.0, 100.0
# Of the mean's likeliest penalty. Under that itself, the bias at a trough is too large for a band.
_CALIBRATED_MEAN_PENALTY = 0.2
_CURVES_A_PATTERN = 10  # with fewer, a product for each pattern costs more than one for each curve


def _passed_by_term(posterior: Posterior, terms: np.ndarray) -> list[np.ndarray]:
    """Return for each upper level groups x scores x (terms x splines): the effects' pulls."""
    design, alike = posterior.design, posterior.design.alike
    if np.array_equal(alike.spread(shared := terms[alike.first]), terms):
        terms, passed, levels = shared, posterior.passed, design.pattern.levels
    else:
        passed, levels = posterior.passed_by_curve(), design.groupings[:-1]
    found, (n_terms, size) = [], (terms.shape[1], passed.shape[2])
    for groups, at in zip(levels, spans(posterior.sizes[:-1]), strict=True):
        width = at.stop - at.start
        sums = groups.cross(terms[:, None], passed[:, at].reshape(len(terms), 1, width * size))
        sums = sums.reshape(len(groups), n_terms, width, size).swapaxes(1, 2)
        found.append(sums.reshape(len(groups), width, n_terms * size))
    return found


def information(posterior: Posterior, data: Observations) -> np.ndarray:
    """Return the Schur complement of the scores in the joint Hessian: (terms x splines) squared."""
    banded, pull = posterior.model.banded, posterior.own_pull
    terms = data.design * np.sqrt(data.groups.weights)[data.groups.codes, None]
    (n_curves, n_terms), size = terms.shape, banded.size
    # Curves with the same covariates, such as the same weekday, are added up first.
    patterns = Grouping.of(list(data.design.T), n_curves)
    if _CURVES_A_PATTERN * len(patterns) < n_curves:
        weights = data.groups.weights[data.groups.codes]
        left = banded.dense(patterns.sum(posterior.bands, weights))
        members = (patterns.codes == k for k in range(len(patterns)))
        left -= [outer_sum(pull[own], weights[own]) for own in members]
        rows = data.design[patterns.first]
        total = np.tensordot(rows[:, :, None] * rows[:, None], left, (0, 0))
    else:
        total = np.zeros((n_terms, n_terms, size, size))
        for at in row_slices(n_curves, size**2):
            left = banded.dense(posterior.bands[at]) - transposed(pull[at]) @ pull[at]
            total += np.tensordot(terms[at, :, None] * terms[at, None], left, (0, 0))
    total = total.swapaxes(1, 2).reshape(n_terms * size, -1)
    if not sum(posterior.sizes[:-1]):
        return total
    gradients = _passed_by_term(posterior, terms)
    if posterior.upper.exact:
        return total - sum(map(outer_sum, posterior.upper.whiten(gradients)))
    answers = zip(gradients, posterior.upper.solve(gradients), strict=True)
    return total - sum(np.tensordot(a, b, ([0, 1], [0, 1])) for a, b in answers)


def equations(
    data: Observations, bands: np.ndarray, residuals: np.ndarray, model: GlobalModel
) -> Equations:
    """Return a block's estimating equations by cluster, from each curve's band and its B'r."""
    groups, design, banded = data.groups, data.design, model.banded
    posterior, weighed = Posterior(data.levels, model, bands), design * groups.row_weights[:, None]

    def times(vectors: np.ndarray) -> np.ndarray:
        by_term = vectors.reshape(*vectors.shape[:2], -1, banded.size)[groups.codes]
        gradient = banded.times(posterior.bands, (design[:, None, None] @ by_term)[:, :, 0])
        left = gradient - banded.times(posterior.bands, posterior.solve(gradient)[0])
        return groups.cross(weighed, left).swapaxes(1, 2).reshape(vectors.shape)

    return Equations(groups.cross(weighed, residuals).reshape(len(groups), -1), times)


def ridge(outcome: Outcome, n_functions: int) -> tuple[np.ndarray, float]:
    """Return the centre and precision of the coefficients' weak prior; the mean comes first."""
    return np.eye(n_functions, 1) * np.full(outcome.banded.size, outcome.centre), RIDGE


class FixedStep(NamedTuple):
    """Where Newton's step leads."""

    coefficients: np.ndarray  # terms x splines
    gradient: np.ndarray  # where it started, with the penalty's
    information: np.ndarray  # of the flattened coefficients
    penalty: np.ndarray  # their prior precision
    freedom: float
    gain: float  # of log likelihood


@dataclass
class FixedEffects:
    """Takes penalised Newton steps, and remembers each outcome's smoothing."""

    smoothing_group: np.ndarray  # terms: those with one number share a penalty
    calibrate: bool
    _smoothing: dict[int, np.ndarray] = field(default_factory=dict)
    _penalties: dict[int, np.ndarray] = field(default_factory=dict)

    def step(
        self,
        model: GlobalModel,
        gradient: np.ndarray,
        hessian: np.ndarray,
        errors: np.ndarray,
        updates: int,
    ) -> FixedStep:
        """Step after so many ``updates`` of the smoothing.

        ``errors`` is any x splines: a root of the sampling error that the components cause.
        """
        current, new, freedom = model.fixed, model.fixed.copy(), 0.0
        places = [np.arange(current.size).reshape(current.shape)[:, own] for own in model.splines]
        centre = np.hstack([ridge(own, len(current))[0] for own in model.outcomes])
        penalty = RIDGE * np.eye(current.size)
        for k, own in self._penalties.items():
            penalty[np.ix_(places[k].ravel(), places[k].ravel())] = own
        variance = _CALIBRATED_FREE_VARIANCE if self.calibrate else _FREE_VARIANCE
        for k, (outcome, splines) in enumerate(zip(model.outcomes, model.splines, strict=True)):
            # The other outcomes' effects are integrated out, under their last penalties.
            own, rest = places[k].ravel(), np.delete(np.arange(current.size), places[k].ravel())
            cross = hessian[np.ix_(rest, own)]
            answer = np.linalg.solve((hessian + penalty)[np.ix_(rest, rest)], cross).T
            pull = (gradient.ravel() - penalty @ (current - centre).ravel())[rest]
            slopes = (
                gradient.ravel()[own] - answer @ pull,
                hessian[np.ix_(own, own)] - answer @ cross,
            )
            free = np.sqrt(variance) * errors[:, splines]
            step = self._one_outcome(k, outcome, current[:, splines], slopes, free, updates)
            new[:, splines], freedom = step.coefficients, freedom + step.freedom.sum()
            penalty[np.ix_(own, own)] = self._penalties[k] = step.penalty
        move = (new - current).ravel()
        gradient = ((hessian + penalty) @ move).reshape(new.shape)
        return FixedStep(new, gradient, hessian, penalty, freedom, float(move @ hessian @ move) / 2)

    def _one_outcome(
        self,
        k: int,
        outcome: Outcome,
        current: np.ndarray,
        slopes: tuple[np.ndarray, np.ndarray],
        free: np.ndarray,
        updates: int,
    ) -> PenalisedStep:
        def step(weights: np.ndarray | None, count: int) -> PenalisedStep:
            group, weak = self.smoothing_group, ridge(outcome, len(current))
            splines = outcome.smoother.splines
            return penalised_step(current, *slopes, splines, group, weights, weak, count, free)

        if updates or k not in self._smoothing:
            self._smoothing[k] = step(self._smoothing.get(k), updates).smoothing
        used = self._smoothing[k].copy()
        used[0] *= _CALIBRATED_MEAN_PENALTY if self.calibrate else 1
        return step(used, 0)
