"""Refinement of the mean, fixed effects and eigenfunctions on the unbinned likelihood.

A round is one of variational EM: improve the scores' posteriors, take a penalised Newton step in
all spline coefficients, then expand the parameters and rotate to eigenfunctions. On real data the
likelihood can rise for ever by inflating stretches where an outcome never occurs, so two guards
stop it: the loss on a held-out tenth of the data, in contiguous stretches, and a watch on the
stretches where one outcome is almost certain.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import penalised_step
from gmfpca.numerics.splines import Smoother
from gmfpca.scores.approximate import NEAR_CERTAIN, Estimate, Problem, estimate
from gmfpca.scores.expansion import expand
from gmfpca.scores.holdout import held_out_loss, hide_stretches
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import ROUGH_GAIN, BlockSolver, Posterior, factor

_HELD_OUT = 0.1  # enough to see a runaway, and little lost to the fit
_MAX_ROUNDS = 200  # the worst starts need about 70
_ROUNDS_ON_ALL = 15  # the held-out tenth moves the functions only a little
_FIRST_GAIN = 1e-3  # the first posteriors set the loss to beat, so they are solved closely
_PATIENCE = 4  # rounds that may predict clearly worse than the best
_PLATEAU = 40  # rounds that may pass without a new best
_TOLERANCE = 2e-3  # change a round, on the link scale
_LONGEST_STEP = 1.5  # on the link scale, where Newton's step can be trusted


class _Sums(NamedTuple):
    """Sums of w w', where w is a curve's design row followed by its scores."""

    gradient: np.ndarray  # functions x splines
    hessian: np.ndarray  # functions**2 x pairs
    by_curve: np.ndarray
    by_subject: np.ndarray  # the same with each subject counted once
    varies: np.ndarray  # terms: positive for those that vary within a subject
    dispersion: np.ndarray | None


def _round(
    block: Observations,
    state: Posterior,
    model: GlobalModel,
    to_scores: np.ndarray | None,
    design: np.ndarray | None,
) -> tuple[Posterior, tuple[_Sums, list[np.ndarray]]]:
    """Run one E step; given the splines' ``design``, on the cells that are not held out."""
    training = block if design is None else hide_stretches(block, _HELD_OUT)
    solver, groups = BlockSolver(training, model), block.groups
    if to_scores is not None:
        state = replace(state, mean=np.hstack([block.design, state.mean]) @ to_scores.T)
    enough = _FIRST_GAIN if to_scores is None else ROUGH_GAIN
    now = solver.improve(state, factor(state.site, groups, model), enough)[0]

    n_terms, n_scores = block.design.shape[1], len(model.variances)
    rows = np.hstack([block.design, now.posterior.mean])
    second = rows[:, :, None] * rows[:, None, :]
    second[:, n_terms:, n_terms:] += now.covariance
    second, band = second.reshape(len(rows), -1), now.cells.band.astype(float)
    uncertain = model.banded.dense(now.covariance.reshape(len(rows), -1).T @ band)
    uncertain = uncertain.reshape(n_scores, n_scores, *uncertain.shape[1:])
    gradient = rows.T @ now.cells.gradient
    gradient[n_terms:] -= np.einsum("pqab,qb->pa", uncertain, model.loadings)
    sums = _Sums(
        gradient,
        second.T @ band,
        second.sum(axis=0),
        (1 / groups.sizes[groups.codes]) @ second,
        np.abs(block.design - block.design[groups.starts[groups.codes]]).sum(axis=0),
        solver.dispersion_derivatives(now),
    )
    return now.posterior, (
        sums,
        [] if design is None else [held_out_loss(block, training, now, design)],
    )


class _Refiner:
    """The rounds' changing state."""

    def __init__(
        self, problem: Problem, model: GlobalModel, states: list[Any], smoother: Smoother
    ) -> None:
        self.problem, self.model, self.states, self.smoother = problem, model, states, smoother
        self.to_scores: np.ndarray | None = None
        self.smoothing: np.ndarray | None = None
        self.change = np.inf

    def e_step(self, guarded: bool) -> tuple[_Sums, np.ndarray]:
        """Improve the posteriors; return their sums, and each subject's held-out loss and cells."""
        design = self.smoother.design if guarded else None
        self.states, (sums, losses) = self.problem.workers.advance(
            _round, self.problem.blocks, self.states, self.model, self.to_scores, design
        )
        return sums, np.hstack(losses) if losses else np.empty((2, 0))

    def m_step(self, sums: _Sums) -> None:
        """Update every function, and rotate to eigenfunctions."""
        problem, model, before = self.problem, self.model, self.model
        current = np.vstack([model.fixed, model.loadings])
        (count, size), n_terms = current.shape, len(model.fixed)
        blocks = model.banded.dense(sums.hessian).reshape(count, count, size, size)
        hessian = blocks.transpose(0, 2, 1, 3).reshape(count * size, -1)
        group = np.append(
            problem.smoothing_group, problem.smoothing_group.max() + 1 + np.arange(count - n_terms)
        )
        step = penalised_step(
            current,
            sums.gradient,
            hessian,
            problem.splines,
            group,
            self.smoothing,
            problem.ridge(count),
            2,
        )
        by_curve = sums.by_curve.reshape(count, count) / problem.n_curves
        move = step.coefficients - current
        variance = np.sum(move * (by_curve @ move), axis=0)
        updated = current + move / max(np.sqrt(variance.max()) / _LONGEST_STEP, 1)
        by_subject = sums.by_subject.reshape(count, count) / problem.n_subjects
        model = replace(model, fixed=updated[:n_terms], loadings=updated[n_terms:])
        if estimator := model.family.dispersion:
            model = replace(
                model, dispersion=estimator.update(model.dispersion, sums.dispersion)[0]
            )
        self.model, self.to_scores = expand(
            model, by_curve, by_subject, sums.varies == 0, self.smoother
        )
        self.smoothing, self.change = step.smoothing, _distance(before, self.model, self.smoother)


def _distance(first: GlobalModel, second: GlobalModel, smoother: Smoother) -> float:
    """Measure the change in the fixed effects and in the root of each level's covariance."""
    metric = np.linalg.cholesky(smoother.design.T @ (smoother.weights[:, None] * smoother.design))

    def parts(model: GlobalModel) -> np.ndarray:
        loadings = model.loadings @ metric
        levels = (slice(model.n_top), slice(model.n_top, None))
        roots = [loadings[k].T * np.sqrt(model.variances[k]) @ loadings[k] for k in levels]
        return np.vstack([model.fixed @ metric, *roots])

    return float(np.linalg.norm(parts(first) - parts(second)))


def _exceeds(loss: np.ndarray, other: np.ndarray, standard_errors: float) -> bool:
    """Compare subjects' held-out losses in pairs; one that is not finite exceeds any."""
    difference = loss - other
    return not difference.sum() <= standard_errors * np.sqrt(len(difference)) * difference.std()


def _separating(model: GlobalModel, start: GlobalModel, problem: Problem) -> bool:
    """Tell whether the fit is running away in a stretch where an outcome is already certain."""
    depth, start_depth = problem.depth(model), problem.depth(start)
    inflated = model.variances.max() > 2 * start.variances.max()
    return depth > NEAR_CERTAIN and (inflated or depth > start_depth + 3)


def refine_functions(
    problem: Problem, start: Estimate, smoother: Smoother
) -> tuple[Estimate, dict[str, Any]]:
    """Refine for as long as the guards allow; also say how far it went, and why it stopped."""
    # A component that binning lost needs some variance to be found again.
    variances = np.maximum(start.model.variances, 0.01 * start.model.variances.max())
    refiner = _Refiner(problem, replace(start.model, variances=variances), start.states, smoother)
    track, losses, worse = problem.workers.progress.track, list[np.ndarray](), 0
    reason, converged = f"it reached the limit of {_MAX_ROUNDS} rounds", False
    for rounds in track(range(_MAX_ROUNDS + 1), "Refinement"):
        sums, (loss, cells) = refiner.e_step(guarded=True)
        losses.append(loss / max(cells.sum(), 1))
        if rounds == np.nanargmin(np.sum(losses, axis=1)):
            best, model, states = rounds, refiner.model, refiner.states
        worse = worse + 1 if _exceeds(losses[-1], losses[best], 2) else 0
        if worse == _PATIENCE or rounds > best + _PLATEAU:
            reason = "further rounds predicted held-out stretches no better"
            break
        if refiner.change < _TOLERANCE:
            reason, converged = "it converged", not worse
            break
        refiner.m_step(sums)
        if _separating(refiner.model, start.model, problem):
            reason = "it began to inflate a stretch where one outcome is almost certain"
            break

    if converged:
        # Nothing runs away, so the held-out cells can have their say too.
        for _ in track(range(_ROUNDS_ON_ALL), "Refinement on all cells"):
            refiner.m_step(refiner.e_step(guarded=False)[0])
            if refiner.change < _TOLERANCE:
                break
        refiner.e_step(guarded=False)
        best, model, states = rounds, refiner.model, refiner.states
    elif not _exceeds(losses[0], losses[best], 1):
        best = 0  # a gain within the noise does not justify functions that had not settled
    record = {
        "rounds": best,
        "tried": rounds,
        "reason": reason,
        "loss_before": float(losses[0].sum()),
        "loss_after": float(losses[best].sum()),
    }
    return (_sorted(estimate(problem, model, states), problem) if best else start), record


def _reordered(_: Observations, state: Posterior, order: np.ndarray) -> tuple[Posterior, None]:
    return replace(state, mean=state.mean[:, order]), None


def _sorted(result: Estimate, problem: Problem) -> Estimate:
    """Put each level's components in the order of their final eigenvalues."""
    model = result.model
    order = np.lexsort([-model.variances, np.arange(len(model.variances)) >= model.n_top])
    states = problem.workers.advance(_reordered, problem.blocks, result.states, order)[0]
    model = replace(model, loadings=model.loadings[order], variances=model.variances[order])
    return replace(result, model=model, states=states)
