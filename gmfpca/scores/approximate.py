"""Step 4, given the eigenfunctions: scores, eigenvalues and fixed effects from the cells.

Each round improves every subject's posterior and then updates what they share: the fixed effects
by a Newton step with the scores integrated out, the eigenvalues by MacKay's fixed point. Both
move as far as the rescaling and recentring of parameter expansion would.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gmfpca.numerics.acceleration import Anderson
from gmfpca.numerics.arrow import counted_once
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import PenalisedStep
from gmfpca.scores import fixed_effects
from gmfpca.scores.calibration import next_inflation
from gmfpca.scores.model import LEAST_EIGENVALUE, GlobalModel
from gmfpca.scores.posterior import (
    ROUGH_GAIN,
    BlockSolver,
    Posterior,
    factor,
    limited,
)
from gmfpca.scores.problem import Problem
from gmfpca.scores.residuals import Residuals, residuals_of

_MAX_ROUNDS = 150  # five times what rare events need
_QUIET_ROUNDS = 3  # the posteriors trail a leap, so one round can stand still by chance
_TOLERANCE = 2e-3  # on the link scale, and relative for eigenvalues
_SETTLED_SES = 0.02  # a move of this share of its standard error is immaterial too
_AGREEING_SES = 0.15  # and the cells agree with their sums if they ask for no more than this
_SETTLED_GAIN = 0.01  # and so is this gain in log likelihood from the dispersion
_LONGEST_STEP = 2.0  # on the link scale, where Newton's step can be trusted
_NEAR = 0.2  # the relative change of eigenvalues below which rounds are regular enough to leap
_EFFECT_UNIT = 10.0  # a move on the link scale that weighs, in a leap, like a doubled eigenvalue
_LONGEST_LEAP = 0.25  # in those units
_EARLY_ROUNDS = 6  # in these the model moves most, so its information is renewed sooner
_STALE_EARLY, _STALE_LATE = 0.3, 1.5  # the drift of the model at which it is renewed
_UNMEASURED = 0.05  # a smaller drift cannot change the inflation by as much as counts
_SMOOTHING_ROUNDS = 8  # the smoothness is updated in each of these, and then with the information
_MANY_UPDATES, _FEW_UPDATES, _MANY_COEFFICIENTS = 20, 3, 400  # each update inverts a matrix
_RATIO_RANGE = (0.05, 10.0)  # of an eigenvalue's update: MacKay's overshoots from a poor start
_FASTEST_GROWTH = 1.5  # and a large one grows slower still, or the exponential overflows
_MOST_SKEW = 0.1  # of what is learnt: a larger correction is beyond its leading order
_SMALL_SHARE, _SMALL_VARIANCE = 0.01, 1e-4  # below these, an eigenvalue's change is absolute


@dataclass(frozen=True)
class Estimate:
    """The global model where the rounds ended, and the blocks' posteriors under it."""

    model: GlobalModel
    states: list[Any]
    last_step: PenalisedStep
    information: np.ndarray  # of the fixed effects, as last renewed
    smoothing: np.ndarray  # their likeliest
    rounds: int
    converged: bool
    bounded: bool  # an eigenvalue stands at its upper bound
    level_variance: float  # what the dispersion's error adds to the mean's, at every point alike


class _Sums(NamedTuple):
    squares: np.ndarray  # of the scores' means
    variances: np.ndarray
    gradient: np.ndarray
    information: np.ndarray | None
    dispersion: np.ndarray | None
    residuals: Residuals | None


def _round(
    block: Observations,
    state: Posterior | None,
    model: GlobalModel,
    before: GlobalModel,
    refresh: bool,
    calibrate: bool,
) -> tuple[Posterior, _Sums]:
    solver = BlockSolver(block, model)
    posterior = solver.adopt(state)
    arrow = factor(posterior.site, block.groups, model)
    # The scores answer the last change in the model before any cell is read.
    shift = (block.design @ (model.fixed - before.fixed))[:, :, None]
    pull = model.banded.multiply(posterior.site, shift)[:, :, 0] @ model.loadings.T
    once = counted_once(block.groups, model.n_top, len(model.variances))
    pull += once * posterior.mean * (1 / model.variances - 1 / before.variances)
    mean = posterior.mean - limited(arrow.solve(pull), block.groups, model)
    now = solver.improve(replace(posterior, mean=mean), arrow, ROUGH_GAIN, glide=True)[0]
    return now.onward(), _Sums(
        np.sum(now.counted * now.posterior.mean**2, axis=0),
        np.sum(now.counted * now.variance(), axis=0),
        block.groups.weighed(block.design).T @ now.residuals,
        fixed_effects.information(now, block.design) if refresh else None,
        solver.dispersion_derivatives(now),
        residuals_of(now) if calibrate else None,
    )


def _next_variances(
    model: GlobalModel, sums: _Sums, counts: np.ndarray, problem: Problem
) -> np.ndarray:
    learnt = np.maximum(counts - sums.variances / model.variances, 1e-9)
    learnt -= np.minimum(problem.skew * model.variances, _MOST_SKEW * learnt)
    ratio = np.clip(sums.squares / learnt / model.variances, *_RATIO_RANGE)
    proposal = np.minimum(model.variances * ratio, _FASTEST_GROWTH * model.variances + 1)
    return np.clip(proposal, LEAST_EIGENVALUE, problem.ceiling)


def _scales(variances: np.ndarray) -> np.ndarray:
    return variances + _SMALL_SHARE * variances.max(initial=0) + _SMALL_VARIANCE


def _growth(model: GlobalModel, variances: np.ndarray) -> np.ndarray:
    return np.abs(variances - model.variances) / _scales(variances)


def _distance(before: GlobalModel, model: GlobalModel) -> float:
    if model.inflation != before.inflation:
        return np.inf
    return np.abs(model.fixed - before.fixed).max() + _growth(before, model.variances).max(
        initial=0
    )


def _accelerated(
    before: GlobalModel, model: GlobalModel, ceiling: float, anderson: Anderson
) -> GlobalModel:
    """Leap along the ridge where, for a rare outcome, a lower mean offsets larger variances."""
    old, new = (np.append(m.variances, m.fixed) for m in (before, model))
    units = np.append(_scales(model.variances), np.full(model.fixed.size, _EFFECT_UNIT))
    leap = anderson.leap(new, new - old, units)
    leap /= max(np.abs(leap / units).max() / _LONGEST_LEAP, 1)
    variances, fixed = np.split(new + leap, [len(model.variances)])
    variances = np.clip(variances, np.maximum(model.variances / 2, LEAST_EIGENVALUE), ceiling)
    return replace(model, variances=variances, fixed=fixed.reshape(model.fixed.shape))


def estimate(
    problem: Problem,
    model: GlobalModel,
    states: list[Any] | None = None,
    most_rounds: int = _MAX_ROUNDS,
    on_sums: Estimate | None = None,
) -> Estimate:
    """Fit the fixed effects, eigenvalues, dispersion and inflation, given the eigenfunctions.

    An estimate ``on_sums`` of these cells lends its information. It stands if the cells would move
    it by a small share of its standard errors.
    """
    workers, counts = problem.workers, model.unit_counts(problem.n_subjects, problem.n_curves)
    ceiling = problem.ceiling
    before, anderson = model, Anderson()
    # How far the model has moved since the information, and the residuals, were last found.
    information, smoothing, drift, unmeasured = None, None, np.inf, np.inf
    if on_sums is not None:
        information, smoothing, drift = on_sums.information, on_sums.smoothing, 0.0
    quiet, measuring = 0, problem.calibrate and not problem.inflation_known
    for rounds in workers.progress.track(range(1, most_rounds + 1), "Global model"):
        # The information costs as much as the rest of a round, and changes little near the end.
        refresh = drift > (_STALE_EARLY if rounds < _EARLY_ROUNDS else _STALE_LATE)
        # The residuals are costly too, and show nothing new while the model hardly moves.
        measure = measuring and unmeasured > _UNMEASURED and (refresh or quiet > 0 or rounds <= 2)
        states, sums = workers.advance(
            _round, problem.blocks, states, model, before, refresh, measure
        )
        if refresh:
            information, drift = sums.information, 0.0
        assert information is not None
        updates = _MANY_UPDATES if model.fixed.size < _MANY_COEFFICIENTS else _FEW_UPDATES
        updates *= refresh or rounds < _SMOOTHING_ROUNDS
        slopes = sums.gradient, information
        step, smoothing = fixed_effects.newton_step(problem, model, *slopes, smoothing, updates)
        move = step.coefficients - model.fixed
        variances = _next_variances(model, sums, counts, problem)
        theta, gain = model.dispersion, 0.0
        if model.family.dispersion:
            theta, gain = model.family.dispersion.update(theta, sums.dispersion)
        inflation = model.inflation
        if measure:
            inflation, unmeasured = next_inflation(model, sums.residuals, problem), 0.0
        growth = _growth(model, variances)
        checking = on_sums is not None and rounds == 1
        leeway = (_AGREEING_SES if checking else _SETTLED_SES) * np.sqrt(np.diag(step.covariance))
        still = bool(
            np.all(np.abs(move).ravel() < _TOLERANCE + leeway)
            and np.all(growth < _TOLERANCE + checking * _AGREEING_SES * np.sqrt(2 / counts))
            and inflation == model.inflation
            and (gain < _SETTLED_GAIN or np.allclose(theta, model.dispersion, _TOLERANCE, 0))
        )
        quiet = quiet + 1 if still else 0
        converged = quiet == _QUIET_ROUNDS or (still and rounds <= 2)
        if converged:
            break
        fixed = model.fixed + move / np.maximum(np.abs(move).max(axis=0) / _LONGEST_STEP, 1).max()
        before, model = (
            model,
            replace(model, fixed=fixed, variances=variances, dispersion=theta, inflation=inflation),
        )
        if growth.max(initial=0) < _NEAR and inflation == before.inflation:
            model = _accelerated(before, model, ceiling, anderson)
        else:
            anderson = Anderson()
        moved = _distance(before, model)
        drift, unmeasured = drift + moved, unmeasured + moved
    assert states is not None and information is not None and smoothing is not None
    bounded, extra = bool(np.any(variances >= ceiling)), model.family.dispersion
    added = extra.level_variance(sums.dispersion) if extra else 0.0
    return Estimate(model, states, step, information, smoothing, rounds, converged, bounded, added)
