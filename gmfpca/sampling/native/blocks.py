"""What the native sampler does to a block of subjects. States are replaced, never changed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.arrow import counted_once
from gmfpca.numerics.observations import Observations
from gmfpca.sampling.moments import RunningMoments
from gmfpca.sampling.native.gradient import Functions, padded
from gmfpca.sampling.native.hmc import DIVERGENCE, QUARTER_TURN, transition
from gmfpca.sampling.target import Sites, TwoLevels
from gmfpca.scores.cells import load_cells
from gmfpca.scores.model import working_precision

_TARGET_ACCEPTANCE = 0.9  # high, since a trajectory has only a few steps
_LOG_ANGLES = np.log([1e-3, QUARTER_TURN / 2.3])  # mostly three steps; two can diverge


@dataclass(frozen=True)
class Block:
    """What stays the same for a block of subjects."""

    data: Observations
    sites: Sites
    functions: Functions
    model: TwoLevels
    once: np.ndarray  # see `counted_once`

    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cells as `stage` takes them: no offset is a single zero."""
        real = self.functions.fixed.dtype.type
        y, size, offset = load_cells(self.data, self.model, real)
        return y, size, np.zeros((1, 1, 1), real) if offset is None else offset


class _Chain(NamedTuple):
    point: np.ndarray  # as `transition` holds it
    likelihoods: np.ndarray  # subjects


@dataclass(frozen=True)
class State:
    """Where each chain stands in a block, and where its proposal would take it."""

    chains: list[_Chain]
    proposed: list[_Chain]
    log_angles: np.ndarray  # chains x subjects
    moments: RunningMoments


class Order(NamedTuple):
    """What the blocks are told for one iteration."""

    entropy: int
    iteration: int
    eigenvalues: np.ndarray  # chains x components
    accepted: np.ndarray | None  # of the last proposals; None to carry z to these eigenvalues
    tuning: bool
    stored: bool


class Sums(NamedTuple):
    """Sums over subjects, with the chains first."""

    squares: np.ndarray  # of each component's scores
    density: np.ndarray
    pull: np.ndarray


class Moved(NamedTuple):
    """What an HMC step reports."""

    sums: Sums
    stats: np.ndarray  # chains x (acceptance, steps, divergences)
    scores: list[np.ndarray]  # for a stored draw: chains x curves x components


def bind(
    data: Observations, sites: Sites, model: TwoLevels, rows: list[np.ndarray]
) -> tuple[Block, None]:
    """Join a block's data with the fixed, subject and visit functions."""
    # Chosen for each block, so that one large count does not slow the rest.
    real = working_precision(model.family, data, model.inflation)
    functions = Functions(model.family.form, model.n_top, *(padded(part, real) for part in rows))
    once = counted_once(data.groups, model.n_top, len(model.variances))
    return Block(data, sites, functions, model, once), None


def _standard_normal(block: Block, rng: np.random.Generator) -> np.ndarray:
    groups, n_top, z = block.data.groups, block.model.n_top, rng.standard_normal(block.once.shape)
    z[:, :n_top] = z[groups.starts[groups.codes], :n_top]
    return z


def _first_state(block: Block, eigenvalues: np.ndarray, rng: np.random.Generator) -> State:
    n_subjects, mean = (
        len(block.data.groups),
        block.sites.gaussian(eigenvalues[0], block.model.n_top)[0],
    )
    chains = [
        _Chain(np.array([mean, mean, _standard_normal(block, rng)]), np.zeros(n_subjects))
        for _ in eigenvalues
    ]
    log_angles = np.full((len(chains), n_subjects), _LOG_ANGLES[1])
    return State(chains, chains, log_angles, RunningMoments.about(mean))


def _visit(
    block: Block,
    chains: list[_Chain],
    eigenvalues: np.ndarray,
    carry: bool,
    log_angles: np.ndarray,
    rng: np.random.Generator | None,
) -> tuple[list[_Chain], Sums, np.ndarray]:
    """Run `transition` on copies of the chains; without a generator it takes no HMC step."""
    data, n_subjects = block.data, len(block.data.groups)
    given = block.functions, block.cells(), np.ascontiguousarray(data.design), data.groups.starts
    chains = [_Chain(chain.point.copy(), chain.likelihoods.copy()) for chain in chains]
    report, pull = np.zeros((len(chains), 3, n_subjects)), np.zeros(eigenvalues.shape)
    for k, own in enumerate(eigenvalues):
        chance = np.empty((0, 0)), np.empty((0, 0))
        if rng is not None:
            chance = _standard_normal(block, rng), 1 - rng.random((n_subjects, 2))
        prior = block.sites.arrow(own, block.model.n_top).root.T, block.sites.linear, 1 / own
        transition(
            *given, *prior, carry, *chance, np.exp(log_angles[k]), *chains[k], report[k], pull[k]
        )
    squares = [np.einsum("ja,ja,ja->a", c.point[0], c.point[0], block.once) for c in chains]
    return chains, Sums(np.array(squares), report[:, 2].sum(axis=1), pull), report


def move(block: Block, state: State | None, order: Order) -> tuple[State, Moved]:
    """Move every subject's scores by HMC."""
    rng = np.random.Generator(
        np.random.SFC64([order.entropy, block.sites.first_subject, order.iteration])
    )
    state = state or _first_state(block, order.eigenvalues, rng)
    chains, log_angles, moments = state.chains, state.log_angles, state.moments
    if order.accepted is not None:
        choices = zip(chains, state.proposed, order.accepted, strict=True)
        chains = [new if taken else old for old, new, taken in choices]
    carry = order.accepted is None
    chains, sums, report = _visit(block, chains, order.eigenvalues, carry, log_angles, rng)
    error = np.where(np.isnan(report[:, 0]), np.inf, report[:, 0])
    acceptance, scores = np.exp(-np.maximum(error, 0)), np.array([c.point[0] for c in chains])
    if order.tuning:
        gain = 2 / np.sqrt(order.iteration + 10)
        log_angles = np.clip(log_angles + gain * (acceptance - _TARGET_ACCEPTANCE), *_LOG_ANGLES)
    else:
        moments = moments.plus(scores)
    stats = np.sum([acceptance, report[:, 1], error > DIVERGENCE], axis=2).T
    moved = Moved(sums, stats, [scores] if order.stored else [])
    return State(chains, chains, log_angles, moments), moved


def carry_over(block: Block, state: State, eigenvalues: np.ndarray) -> tuple[State, Sums]:
    """Find the scores that z stands for under proposed eigenvalues."""
    proposed, sums, _ = _visit(block, state.chains, eigenvalues, True, state.log_angles, None)
    return replace(state, proposed=proposed), sums
