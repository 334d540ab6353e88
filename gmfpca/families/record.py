"""All that the rest of the package may know of a response distribution.

``size`` is the trials of a binomial cell or the exposure of a count, and ``dispersion`` the
family's extra parameter, if it has one. A *rate* is the inverse link of the linear predictor, so a
cell's mean is ``size * rate``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.families import get_family
from gmfpca.numerics.forms import LOGISTIC, NORMAL


def _as_it_is(_: Any, size: Any, *__: Any) -> tuple[Any, None]:
    return size, None


@dataclass(frozen=True, kw_only=True)
class Dispersion:
    """How steps 2 and 4 estimate a family's extra parameter."""

    # Sums over blocks end with an argument for the curves' weights, which is None without a survey.
    derivatives: Callable[..., np.ndarray]  # (y, dispersion, `forms.CellSums`), over blocks
    update: Callable[..., tuple[float, float]]  # (dispersion, derivatives): the next, and its gain
    # The rest serves the families that are binned.
    pilot_sums: Callable[..., np.ndarray] = lambda *_: np.empty(0)  # (y, size, lag), over blocks
    pilot: Callable[[np.ndarray], float] = lambda _: 1.0  # (those sums)
    notes: Callable[[float], list[str]] = lambda _: []  # the warnings about an estimate
    # The family that it tends to as the dispersion grows, and (mean value) a dispersion that large.
    limit: tuple["Family", Callable[[float], float]] | None = None
    description: str = ""  # for the summary, with a field for the value


@dataclass(frozen=True, kw_only=True)
class Family:
    """A response distribution with its link."""

    name: str
    form: int  # of its likelihood, from `numerics.forms`
    # (total, size, count, dispersion) of a sum of `count` cells: the form's size and offset
    in_form: Callable[..., tuple[Any, Any]] = _as_it_is
    size_name: str | None  # the attribute of Curves that holds `size`
    discrete: bool = True
    dispersion: Dispersion | None = None
    link: Callable[..., Any]  # (rate)
    inverse_link: Callable[..., Any]  # (linear predictor)
    expected_rate: Callable[..., Any]  # (mean, variance) of a normal linear predictor
    variance: Callable[..., Any]  # (rate, size, dispersion)
    log_density: Callable[..., Any]  # (y, rate, size, dispersion)
    draw: Callable[..., Any]  # (generator, rate, size, dispersion)
    invalid: Callable[..., Any]  # (y, size): cells outside the support; NaN is not invalid
    support: Callable[[], str]  # what valid cells are, and the remedy for others
    link_label: str
    response_label: str
    stan_density: Callable[[np.ndarray], str]  # (size): its name in stan/scores.stan
    pymc_density: Callable[..., tuple[Any, dict[str, Any]]]  # (pymc, predictor, size, dispersion)

    def __reduce__(self) -> tuple[Any, ...]:
        return get_family, (self.name,)

    @property
    def binned(self) -> bool:
        """Whether its curves need steps 1 and 2, or are on the link scale already."""
        return self.form != NORMAL

    @property
    def additive(self) -> bool:
        """Whether a sum of cells with one rate is itself a cell, with the sum of their sizes."""
        return self.in_form is _as_it_is

    @property
    def bounded(self) -> bool:
        """Whether a value is at most its size, so that either outcome can be the rare one."""
        return self.form == LOGISTIC and self.size_name == "trials"

    @property
    def has_log_link(self) -> bool:
        """Whether rates multiply an exposure, and have no upper limit."""
        return self.size_name == "exposure"
