"""The mixed model equations of any design, solved by block elimination.

Scores are whitened here, so their prior precision is the identity. A term nested in all the
others is eliminated group by group, which settles a nested design in linear time. What is then
left is crossed, and goes to `crossed`.
"""

from collections.abc import Sequence

import numpy as np

from gmfpca.numerics.groups import is_nested, row_slices
from gmfpca.structured.crossed import solve_crossed
from gmfpca.structured.evidence import Evidence, Factor, Posterior, apply_by_kind, spans
from gmfpca.structured.groupings import cells, membership


def solve(evidence: Evidence, factors: Sequence[Factor]) -> Posterior:
    """Return the posterior of each row's scores. No two rows may share all their groups."""
    if not factors:
        empty = np.zeros((len(evidence.linear), 0))
        return Posterior(empty, empty, lambda rows: np.zeros((len(rows), 0, 0)))
    for number in reversed(range(len(factors))):
        if all(is_nested(factors[number].codes, other.codes) for other in factors):
            return _eliminate(evidence, factors, number)
    return solve_crossed(evidence, factors)


def _eliminate(evidence: Evidence, factors: Sequence[Factor], number: int) -> Posterior:
    """Integrate out a factor that has one row in each group, solve the rest, and go back."""
    n_rows, width = evidence.linear.shape
    span = spans(factors)[number]
    own = np.arange(width)[span]
    rest = np.setdiff1d(np.arange(width), own)
    precisions, kind = evidence.distinct()
    conditional = np.linalg.inv(precisions[:, span, span] + np.eye(len(own)))
    gain = conditional @ precisions[:, own[:, None], rest]
    reduced = precisions[:, rest[:, None], rest] - precisions[:, rest[:, None], own] @ gain
    del precisions
    linear = evidence.linear[:, rest] - apply_by_kind(
        gain.swapaxes(1, 2), kind, evidence.linear[:, own]
    )
    others = [factor for k, factor in enumerate(factors) if k != number]
    posterior, cell = _solve_cells(Evidence.of_kinds(reduced, kind, linear), others)

    mean, variance = np.empty((2, n_rows, width))
    mean[:, rest], variance[:, rest] = posterior.mean[cell], posterior.variance[cell]
    mean[:, own] = apply_by_kind(conditional, kind, evidence.linear[:, own])
    mean[:, own] -= apply_by_kind(gain, kind, mean[:, rest])
    variance[:, own] = np.einsum("kii->ki", conditional)[kind]
    for part in row_slices(n_rows, width * len(rest)):
        gains = gain[kind[part]]
        spread = gains @ posterior.covariance(cell[part])
        variance[part, own] += np.einsum("rij,rij->ri", spread, gains)

    def covariance(rows: np.ndarray) -> np.ndarray:
        around, gains = posterior.covariance(cell[rows]), gain[kind[rows]]
        cross = -gains @ around
        joint = np.empty((len(rows), width, width))
        joint[:, rest[:, None], rest] = around
        joint[:, own[:, None], rest] = cross
        joint[:, rest[:, None], own] = cross.swapaxes(1, 2)
        joint[:, span, span] = conditional[kind[rows]] - cross @ gains.swapaxes(1, 2)
        return joint

    return Posterior(mean, variance, covariance, posterior.exact)


def _solve_cells(evidence: Evidence, factors: Sequence[Factor]) -> tuple[Posterior, np.ndarray]:
    """Solve for each combination of groups once; return that posterior and each row's place."""
    cell, first = cells([factor.codes for factor in factors], len(evidence.linear))
    merged = [Factor(factor.codes[first], factor.size) for factor in factors]
    return solve(evidence.merge(membership(cell)), merged), cell
