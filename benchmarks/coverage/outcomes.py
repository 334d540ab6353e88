"""A setting, and what one replicate of it finds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Outcome(NamedTuple):
    """One interval or band in one replicate."""

    covered: float  # 1 or 0, or a share of points
    width: float  # the median over its points
    withheld: float = 0.0  # the share of its points for which no band was given
    null: bool = False  # whether the truth is zero, so that a miss is a false rejection


class Setting(NamedTuple):
    """A row's worth of simulation; ``run`` takes a generator and returns outcomes by name."""

    name: str
    run: Callable[[np.random.Generator], dict[str, Outcome]]
    replicates: int = 200


def judge(lower: Any, upper: Any, truth: Any, joint: bool = True) -> Outcome:
    """Score a band: ``joint`` if it must hold at every point. A withheld one claims nothing."""
    lower, upper, truth = np.broadcast_arrays(*map(np.asarray, (lower, upper, truth)))
    missed, given = (truth < lower) | (truth > upper), ~np.isnan(upper - lower)
    return Outcome(
        1 - float(missed.any() if joint else missed.mean()),
        float(np.median((upper - lower)[given])) if given.any() else np.nan,
        1 - float(given.mean()),
        not truth.any(),
    )


def judge_terms(result: Any, truths: dict[str, Any]) -> dict[str, Outcome]:
    """Score the joint bands of a result's terms, and the pointwise bands of all together."""
    (lower, upper), pointwise = result.bands(), result.bands(joint=False)
    names = [name for name in truths if name in lower]
    outcomes = {f"{name}, joint": judge(lower[name], upper[name], truths[name]) for name in names}
    truth = np.column_stack([truths[name] + np.zeros(len(lower)) for name in names])
    return outcomes | {"pointwise": judge(*(e[names] for e in pointwise), truth, joint=False)}
