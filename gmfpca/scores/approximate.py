"""Step 4, approximate: scores, eigenvalues and fixed effects from the unbinned likelihood.

Each round improves every subject's posterior and then updates what they share: the fixed effects
by a Newton step with the scores integrated out, the eigenvalues by MacKay's fixed point. Both
move as far as the rescaling and recentring of parameter expansion would.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gmfpca.numerics.acceleration import Anderson
from gmfpca.numerics.arrow import counted_once, packed
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import PenalisedStep, penalised_step
from gmfpca.numerics.splines import Splines
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.scores import fixed_effects
from gmfpca.scores.model import LEAST_EIGENVALUE, GlobalModel
from gmfpca.scores.posterior import (
    ROUGH_GAIN,
    BlockSolver,
    Evaluated,
    Posterior,
    factor,
    limited,
    settle,
)

NEAR_CERTAIN = 6.0  # a depth at which an outcome is 400 times rarer than overall
_MAX_ROUNDS = 150  # five times what rare events need
_QUIET_ROUNDS = 3  # the posteriors trail a leap, so one round can stand still by chance
_TOLERANCE = 2e-3  # on the link scale, and relative for eigenvalues
_SETTLED_SES = 0.02  # a move of this share of its standard error is immaterial too
_SETTLED_GAIN = 0.01  # and so is this gain in log likelihood from the dispersion
_LONGEST_STEP = 2.0  # on the link scale, where Newton's step can be trusted
_NEAR = 0.2  # the relative change of eigenvalues below which rounds are regular enough to leap
_EFFECT_UNIT = 10.0  # a move on the link scale that weighs, in a leap, like a doubled eigenvalue
_LONGEST_LEAP = 0.25  # in those units
_EARLY_ROUNDS = 6  # in these the model moves most, so its information is renewed sooner
_STALE_EARLY, _STALE_LATE = 0.3, 1.5  # the drift of the model at which it is renewed
_SMOOTHING_ROUNDS = 8  # the smoothness is updated in each of these, and then with the information
_MANY_UPDATES, _FEW_UPDATES, _MANY_COEFFICIENTS = 20, 3, 400  # each update inverts a matrix
_RATIO_RANGE = (0.05, 10.0)  # of an eigenvalue's update: MacKay's overshoots from a poor start
_FASTEST_GROWTH = 1.5  # and a large one grows slower still, or the exponential overflows
_SMALL_SHARE, _SMALL_VARIANCE = 0.01, 1e-4  # below these, an eigenvalue's change is absolute
# Bursts amid zeros let the likelihood rise as variances grow; an SD of 5 on the link scale is
# beyond any population's. The bound is twice the starting value where that is larger.
_LARGEST_EIGENVALUE = 25.0
# Along the eigenfunctions an effect is poorly determined, so a roughness penalty would flatten it
# and leave its bands too narrow. That part has a prior of its own: this many sampling variances.
_FREE_VARIANCE = 10.0


@dataclass(frozen=True)
class Problem:
    """The data on the workers, and how its fixed effects are smoothed."""

    blocks: list[Any]
    workers: Workers
    splines: Splines
    smoothing_group: np.ndarray  # terms: those with one number share a penalty
    level: float  # the link of the overall rate, toward which the mean is weakly drawn
    n_subjects: int
    n_curves: int

    def depth(self, model: GlobalModel) -> float:
        """Return how far the mean strays from the overall level, toward a certain outcome."""
        breaks = self.splines.breaks
        away = self.splines.design(breaks) @ model.fixed[0] - self.level
        return float(np.max(np.abs(away) if model.family.bounded else -away))

    def ridge(self, n_functions: int) -> tuple[np.ndarray, float]:
        """Return the centre and precision of the coefficients' weak prior."""
        centre = np.zeros((n_functions, self.splines.size))
        centre[0] = self.level
        return centre, fixed_effects.RIDGE


@dataclass(frozen=True)
class Estimate:
    """The global model where the rounds ended, and the blocks' posteriors under it."""

    model: GlobalModel
    states: list[Any]
    last_step: PenalisedStep
    rounds: int
    converged: bool
    bounded: bool  # an eigenvalue stands at its upper bound


class Scores(NamedTuple):
    """The scores' posterior, a row a curve, subject by subject."""

    mean: np.ndarray
    covariance: np.ndarray  # upper triangles
    unsettled: int = 0  # subjects whose posterior had not converged
    covariance_row: np.ndarray | None = None  # each curve's, where curves share covariances


class _Sums(NamedTuple):
    squares: np.ndarray  # of the scores' means
    variances: np.ndarray
    gradient: np.ndarray
    information: np.ndarray | None
    dispersion: np.ndarray | None


def _round(
    block: Observations,
    state: Posterior | None,
    model: GlobalModel,
    before: GlobalModel,
    refresh: bool,
) -> tuple[Posterior, _Sums]:
    solver = BlockSolver(block, model)
    posterior = state or solver.start()
    arrow = factor(posterior.site, block.groups, model)
    # The scores answer the last change in the model before any cell is read.
    shift = (block.design @ (model.fixed - before.fixed))[:, :, None]
    pull = model.banded.multiply(posterior.site, shift)[:, :, 0] @ model.loadings.T
    once = counted_once(block.groups, model.n_top, len(model.variances))
    pull += once * posterior.mean * (1 / model.variances - 1 / before.variances)
    mean = posterior.mean - limited(arrow.solve(pull), block.groups, model)
    now = solver.improve(replace(posterior, mean=mean), arrow, ROUGH_GAIN)[0]
    return now.posterior, _Sums(
        np.sum(now.once * now.posterior.mean**2, axis=0),
        np.sum(now.once * now.variance(), axis=0),
        block.design.T @ fixed_effects.adjusted_residuals(now),
        fixed_effects.information(now, block.design) if refresh else None,
        solver.dispersion_derivatives(now),
    )


def _next_variances(
    model: GlobalModel, sums: _Sums, counts: np.ndarray, ceiling: np.ndarray
) -> np.ndarray:
    learnt = np.maximum(counts - sums.variances / model.variances, 1e-9)
    ratio = np.clip(sums.squares / learnt / model.variances, *_RATIO_RANGE)
    proposal = np.minimum(model.variances * ratio, _FASTEST_GROWTH * model.variances + 1)
    return np.clip(proposal, LEAST_EIGENVALUE, ceiling)


def _scales(variances: np.ndarray) -> np.ndarray:
    return variances + _SMALL_SHARE * variances.max(initial=0) + _SMALL_VARIANCE


def _growth(model: GlobalModel, variances: np.ndarray) -> np.ndarray:
    return np.abs(variances - model.variances) / _scales(variances)


def _accelerated(
    before: GlobalModel, model: GlobalModel, ceiling: np.ndarray, anderson: Anderson
) -> GlobalModel:
    """Leap along the ridge where, for a rare outcome, a lower mean offsets larger variances."""
    old, new = (np.append(m.variances, m.fixed) for m in (before, model))
    units = np.append(_scales(model.variances), np.full(model.fixed.size, _EFFECT_UNIT))
    leap = anderson.leap(new, new - old, units)
    leap /= max(np.abs(leap / units).max() / _LONGEST_LEAP, 1)
    variances, fixed = np.split(new + leap, [len(model.variances)])
    variances = np.clip(variances, np.maximum(model.variances / 2, LEAST_EIGENVALUE), ceiling)
    return replace(model, variances=variances, fixed=fixed.reshape(model.fixed.shape))


def estimate(problem: Problem, model: GlobalModel, states: list[Any] | None = None) -> Estimate:
    """Fit the fixed effects, eigenvalues and dispersion, given the eigenfunctions."""
    workers, counts = problem.workers, model.unit_counts(problem.n_subjects, problem.n_curves)
    ceiling = np.maximum(_LARGEST_EIGENVALUE, 2 * model.variances)
    before, smoothing, drift, anderson = model, None, np.inf, Anderson()
    quiet = 0
    for rounds in workers.progress.track(range(1, _MAX_ROUNDS + 1), "Global model"):
        # The information costs as much as the rest of a round, and changes little near the end.
        refresh = drift > (_STALE_EARLY if rounds < _EARLY_ROUNDS else _STALE_LATE)
        states, sums = workers.advance(_round, problem.blocks, states, model, before, refresh)
        if refresh:
            information, drift = sums.information, 0.0
        updates = _MANY_UPDATES if model.fixed.size < _MANY_COEFFICIENTS else _FEW_UPDATES
        step = penalised_step(
            model.fixed,
            sums.gradient,
            information,
            problem.splines,
            problem.smoothing_group,
            smoothing,
            problem.ridge(len(model.fixed)),
            updates if refresh or rounds < _SMOOTHING_ROUNDS else 0,
            model.loadings * np.sqrt(_FREE_VARIANCE * model.variances / counts)[:, None],
        )
        move, smoothing = step.coefficients - model.fixed, step.smoothing
        variances = _next_variances(model, sums, counts, ceiling)
        theta, gain = model.dispersion, 0.0
        if model.family.dispersion:
            theta, gain = model.family.dispersion.update(theta, sums.dispersion)
        growth = _growth(model, variances)
        still = bool(
            np.all(
                np.abs(move).ravel() < _TOLERANCE + _SETTLED_SES * np.sqrt(np.diag(step.covariance))
            )
            and np.all(growth < _TOLERANCE)
            and (gain < _SETTLED_GAIN or abs(theta / model.dispersion - 1) < _TOLERANCE)
        )
        quiet = quiet + 1 if still else 0
        converged = quiet == _QUIET_ROUNDS or (still and rounds <= 2)
        if converged:
            break
        fixed = model.fixed + move / np.maximum(np.abs(move).max(axis=0) / _LONGEST_STEP, 1).max()
        before, model = model, replace(model, fixed=fixed, variances=variances, dispersion=theta)
        if growth.max(initial=0) < _NEAR:
            model = _accelerated(before, model, ceiling, anderson)
        else:
            anderson = Anderson()
        drift += np.abs(model.fixed - before.fixed).max() + _growth(before, model.variances).max(
            initial=0
        )
    assert states is not None
    return Estimate(model, states, step, rounds, converged, bool(np.any(variances >= ceiling)))


def _scores(now: Evaluated, unsettled: int) -> Scores:
    real = np.float32 if now.model.family.binned else float
    return Scores(now.posterior.mean, packed(now.covariance).astype(real), unsettled)


def _block_scores(block: Observations, model: GlobalModel) -> Scores:
    return _scores(*settle(block, None, model))


def _final_pass(block: Observations, state: Posterior, model: GlobalModel) -> tuple[Scores, tuple]:
    now, unsettled = settle(block, state, model)
    sums = (
        fixed_effects.information(now, block.design),
        fixed_effects.outer_gradients(now, block.design),
    )
    return _scores(now, unsettled), sums


def _joined(parts: list[Scores]) -> Scores:
    mean, covariance, unsettled, _ = zip(*parts, strict=True)
    return Scores(np.vstack(mean), np.vstack(covariance), sum(unsettled))


def solve_scores(blocks: list[Any], model: GlobalModel, workers: Workers) -> Scores:
    """Return the scores' posterior under a model that stays fixed."""
    return _joined(list(workers.map(_block_scores, blocks, model, label="Scores")))


def conclude(problem: Problem, result: Estimate) -> tuple[Scores, np.ndarray, np.ndarray]:
    """Return the scores, and the fixed effects' model-based and sandwich covariances.

    Both count the penalty as a prior, so that bands allow for the bias of smoothing.
    """
    parts: list[Scores] = []

    def sums() -> Any:
        workers = problem.workers
        for scores, part in workers.map(
            _final_pass, problem.blocks, result.model, states=result.states
        ):
            parts.append(scores)
            yield part

    information, outer = add_up(sums())
    penalty = result.last_step.penalty
    covariance = np.linalg.inv(information + penalty)
    outer = outer * problem.n_subjects / (problem.n_subjects - 1)
    return _joined(parts), covariance, covariance @ (outer + penalty) @ covariance
