"""The forms of likelihood that the kernels know.

With ``at`` the linear predictor plus the offset, a cell's log likelihood is, up to a constant:

    LOGISTIC      y * at - size * log(1 + exp(at))
    EXPONENTIAL   y * at - size * exp(at)
    NORMAL        -size * (y - at)**2 / 2
    a Tabulated   y * log P(at) + (size - y) * log(1 - P(at)), for any inverse link P
"""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from gmfpca.numerics.tabulated import Tabulated

LOGISTIC, EXPONENTIAL, NORMAL = range(3)
Form: TypeAlias = "int | Tabulated"
UNKNOWN_FORM = "This kernel does not know the family's form of likelihood."


class CellSums(NamedTuple):
    """Expectations under the posterior, added up over the observed cells."""

    softplus: float  # of `at`, in the logistic form
    logistic: float
    log_likelihood: float
    residual: float  # the log likelihood's slope in `at`
    weight: float  # minus its curvature
    by_layer: np.ndarray  # 2 x layers: those two


def is_logistic(form: Form) -> bool:
    """Tell the logistic form from the exponential one, for kernels that know no third."""
    if form not in (LOGISTIC, EXPONENTIAL):
        raise NotImplementedError(UNKNOWN_FORM)
    return form == LOGISTIC


def normal_quadrature(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Hermite nodes and weights for expectations under a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return nodes, weights / weights.sum()
