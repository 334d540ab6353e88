"""What the native sampler does to a block of clusters. States are replaced, never changed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmfpca.sampling.approximation import ACCURACY
from gmfpca.sampling.moments import RunningMoments
from gmfpca.sampling.native.gradient import Functions
from gmfpca.sampling.native.hmc import DIVERGENCE, QUARTER_TURN, Clusters, transition
from gmfpca.sampling.native.packing import pack_clusters, pack_functions
from gmfpca.sampling.whitened import Whitening
from gmfpca.scores.cells import load_cells
from gmfpca.scores.model import Block, GlobalModel, Outcome, working_precision
from gmfpca.scores.sites import Sites, SiteSolver, solve

_LOG_ANGLES = np.log([1e-3, QUARTER_TURN / 1.7])  # two steps at least
# High, since a trajectory has only a few steps; and higher for two, which can diverge.
_TARGET_ACCEPTANCE = np.log([QUARTER_TURN / 2.3, QUARTER_TURN / 2]), (0.9, 0.95)


class Shared(NamedTuple):
    """What all blocks are bound to; functions are listed by outcome."""

    model: GlobalModel  # at the anchor
    counts: list[int]
    anchor: np.ndarray
    fixed: list[np.ndarray]
    random: list[np.ndarray]
    hold_cells: bool


def _cells(data: Block, outcomes: tuple[Outcome, ...], real: type) -> tuple:
    """Return the cells as `stage` takes them."""
    loaded = (load_cells(*own, real) for own in zip(data, outcomes, strict=True))
    none = np.zeros((1, 1, 1))
    return tuple(
        tuple(np.require(none if a is None else a, real, ["C", "W"]) for a in own) for own in loaded
    )


@dataclass(frozen=True)
class Bound:
    """What stays the same for a block. Its scores stand as `Clusters` has them."""

    data: Block
    outcomes: tuple[Outcome, ...]
    cells: tuple | None  # None where they are too many to hold, and are read at each visit
    functions: Functions
    clusters: Clusters
    anchor: np.ndarray
    sd: np.ndarray  # scores: their units
    numbers: list[np.ndarray]  # as in `Layout`
    of_curves: np.ndarray
    mean: np.ndarray  # scores


def bind(data: Block, sites: Sites | None, shared: Shared) -> tuple[Bound, None]:
    """Whiten a block's scores, and join them with its data and the functions."""
    model, outcomes = shared.model, shared.model.outcomes
    solved = solve(data[0], sites, model) if sites else SiteSolver(data, model).settle(ACCURACY)
    whitening = Whitening.of(solved, shared.counts, shared.anchor)
    # Chosen for each block, so that one large count does not slow the rest.
    pairs = zip(outcomes, data, strict=True)
    real = np.result_type(*(working_precision(a.family, b, a.inflation) for a, b in pairs)).type
    cells, layout = _cells(data, outcomes, real), whitening.layout
    kinds = [own.family.form for own in outcomes], [len(own[0]) for own in cells]
    functions = pack_functions(shared.fixed, shared.random, layout.sizes[-1], *kinds, real)
    clusters, moved = pack_clusters(whitening, data[0])
    sd, mean = (own[np.argsort(moved)] for own in (whitening.sd, whitening.sd * whitening.mean))
    places = [moved[own] for own in layout.numbers], moved[layout.of_curves]
    held = cells if shared.hold_cells else None
    return Bound(data, outcomes, held, functions, clusters, shared.anchor, sd, *places, mean), None


class _Chains(NamedTuple):
    points: np.ndarray  # chains x 3 x scores, as `transition` holds them
    likelihoods: np.ndarray  # chains x clusters


@dataclass(frozen=True)
class State:
    """Where the chains stand in a block, and where their proposals would take them."""

    number: int  # the block's, which names its random stream
    chains: _Chains
    proposed: _Chains
    log_angles: np.ndarray  # clusters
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
    """Sums over clusters, with the chains first."""

    squares: np.ndarray  # of each component's scores
    density: np.ndarray
    pull: np.ndarray  # how fast the density falls as one over each eigenvalue grows


class Moved(NamedTuple):
    """What an HMC step reports."""

    sums: Sums
    stats: np.ndarray  # chains x (acceptance, steps, divergences, clusters)
    scores: list[list[np.ndarray]]  # for a stored draw: each level's chains x groups x scores


def begin(block: Bound, number: int, entropy: int, n_chains: int) -> tuple[State, None]:
    """Start each chain at a draw from the approximate posterior."""
    n_clusters, points = len(block.clusters.starts) - 1, np.zeros((n_chains, 3, len(block.sd)))
    points[:, 2] = np.random.default_rng([entropy, number]).standard_normal(points[:, 2].shape)
    chains, moments = (
        _Chains(points, np.zeros((n_chains, n_clusters))),
        RunningMoments.about(block.mean, block.of_curves),
    )
    return State(number, chains, chains, np.full(n_clusters, _LOG_ANGLES[1]), moments), None


def _visit(
    block: Bound,
    chains: _Chains,
    eigenvalues: np.ndarray,
    carry: bool,
    angles: np.ndarray,
    rng: np.random.Generator | None,
) -> tuple[Sums, np.ndarray]:
    """Run `transition`, which changes the chains; without a generator it takes no HMC step."""
    n_chains, size = eigenvalues.shape
    chance = np.empty((0, 0)), np.empty((0, 0, 0))
    if rng is not None:
        momenta = rng.standard_normal((n_chains, len(block.sd)))
        chance = momenta, 1 - rng.random((n_chains, len(angles), 2))
    precisions, report = np.ones((n_chains, size + 1)), np.zeros((n_chains, 3, len(angles)))
    precisions[:, :size], sums = block.anchor / eigenvalues, np.zeros((n_chains, 2, size + 1))
    cells = block.cells or _cells(block.data, block.outcomes, block.functions.fixed.dtype.type)
    given = block.functions, cells, block.clusters, precisions, carry
    transition(*given, *chance, angles, *chains, report, sums)
    squares, pull = sums[:, :, :size].swapaxes(0, 1) * block.anchor
    return Sums(squares, report[:, 2].sum(axis=1), pull), report


def move(block: Bound, state: State, order: Order) -> tuple[State, Moved]:
    """Move every cluster's scores by HMC."""
    rng = np.random.Generator(np.random.SFC64([order.entropy, state.number, order.iteration]))
    carry, log_angles, moments = order.accepted is None, state.log_angles, state.moments
    taken = np.zeros(len(order.eigenvalues), bool) if order.accepted is None else order.accepted
    chains = _Chains._make(
        np.array([(new if own else old)[k] for k, own in enumerate(taken)])
        for old, new in zip(state.chains, state.proposed, strict=True)
    )
    sums, report = _visit(block, chains, order.eigenvalues, carry, np.exp(log_angles), rng)
    error = np.where(np.isnan(report[:, 0]), np.inf, report[:, 0])
    acceptance, scores = np.exp(-np.maximum(error, 0)), chains.points[:, 0] * block.sd
    if order.tuning:
        excess = acceptance.mean(axis=0) - np.interp(log_angles, *_TARGET_ACCEPTANCE)
        change = 2 / np.sqrt(order.iteration + 10) * excess
        log_angles = np.clip(log_angles + change, *_LOG_ANGLES)
    else:
        moments = moments.plus(scores)
    stats = np.sum([acceptance, report[:, 1], error > DIVERGENCE, np.ones(error.shape)], axis=2).T
    stored = [[scores.take(own, axis=1) for own in block.numbers]] if order.stored else []
    return State(state.number, chains, chains, log_angles, moments), Moved(sums, stats, stored)


def carry_over(block: Bound, state: State, eigenvalues: np.ndarray) -> tuple[State, Sums]:
    """Find the scores that z stands for under proposed eigenvalues."""
    proposed = _Chains(*(own.copy() for own in state.chains))
    sums = _visit(block, proposed, eigenvalues, True, state.log_angles, None)[0]
    return replace(state, proposed=proposed), sums
