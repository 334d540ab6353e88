"""The mixed model equations of any design, by block elimination.

Scores are standardised, so their prior precision is the identity. A *row* is a curve, or curves
that share their groups. It brings a precision for its scores: those of its group at each level,
strung together. A level nested in all the others is eliminated group by group, which settles a
nested design in linear time. What is then left is crossed: it gets a dense Schur complement while
that is small, and otherwise conjugate gradients with belief propagation.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gmfpca.numerics.solver.crossed import Crossed, cheapest_split
from gmfpca.numerics.solver.iterative import Iterative
from gmfpca.numerics.solver.nested import Nested, NoLevels
from gmfpca.numerics.solver.pattern import Conditional, Factorisation, Pattern, spans

__all__ = ["Conditional", "Factorisation", "Pattern", "factor", "spans"]


def factor(
    pattern: Pattern, precision: np.ndarray, sizes: Sequence[int], patience: float = 1.0
) -> Factorisation:
    """Factor the posterior precision.

    Parameters
    ----------
    pattern : Pattern
    precision : ndarray
        Rows x width x width: the likelihood's.
    sizes : sequence of int
        The number of scores that a group has at each level; they add up to the width.
    patience : float
        Multiplies the work that an exact factorisation of crossed levels may take.
    """
    if not pattern.levels:
        return NoLevels(pattern, ())
    empty = [k for k, size in enumerate(sizes) if not size]
    level = empty[0] if empty and pattern.innermost is None else pattern.innermost
    if level is not None:
        return Nested.of(
            pattern, precision, tuple(sizes), level, partial(factor, patience=patience)
        )
    if split := cheapest_split(pattern, tuple(sizes), patience):
        return Crossed.of(pattern, precision, tuple(sizes), split)
    return Iterative.of(pattern, precision, tuple(sizes), factor)
