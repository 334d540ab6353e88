"""All that the rest of the package may know of a response distribution.

``size`` is the trials of a binomial cell or the exposure of a count, and ``dispersion`` the
family's extra parameter, if it has one. A *rate* is the inverse link of the linear predictor, so a
cell's mean is ``size * rate``. A cell's log likelihood is a sum over *layers*, each in the
family's form; most families have one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.families import get_family
from gmfpca.numerics.forms import NORMAL, Form


def _as_it_is(_: Any, size: Any, *__: Any) -> tuple[Any, None]:
    return size, None


def _one_layer(y: np.ndarray, size: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
    return y[None], size[None]


@dataclass(frozen=True, kw_only=True)
class Dispersion:
    """How steps 2 and 4 estimate a family's extra parameter."""

    # Sums over blocks end with an argument for the curves' weights, which is None without a survey.
    derivatives: Callable[..., np.ndarray]  # (y, dispersion, `forms.CellSums`), over blocks
    update: Callable[..., tuple[Any, float]]  # (dispersion, derivatives): the next, and its gain
    # The rest serves the families that are binned.
    pilot_sums: Callable[..., np.ndarray] = lambda *_: np.empty(0)  # (y, size, lag), over blocks
    pilot: Callable[..., Any] = lambda *_: 1.0  # (those sums, the number of classes)
    level_variance: Callable[..., float] = lambda _: 0.0  # (derivatives): added to the mean's
    notes: Callable[[float], list[str]] = lambda _: []  # the warnings about an estimate
    # The family that it tends to as the dispersion grows, and (mean value) a dispersion that large.
    limit: tuple["Family", Callable[[float], float]] | None = None
    description: str = ""  # for the summary, with a field for the value


@dataclass(frozen=True, kw_only=True)
class Family:
    """A response distribution with its link."""

    name: str
    link_name: str
    takes_links: bool = False  # whether those in `families.links` can replace its own
    form: Form  # of its likelihood, from `numerics.forms`
    # (total, size, count, dispersion) of a sum of `count` cells: the form's size and offset
    in_form: Callable[..., tuple[Any, Any]] = _as_it_is
    layers: Callable[..., tuple[Any, Any]] = _one_layer  # (y, size, dispersion), on a first axis
    # Whether a sum of cells with one rate is itself a cell, with the sum of their sizes.
    additive: bool = True
    summands: Callable[..., Any] = lambda y, _: y  # (y, dispersion): what such a sum adds up
    size_name: str | None  # the attribute of Curves that holds `size`
    discrete: bool = True
    free_scale: bool = False  # whether the values have a unit, which the inflation carries
    dispersion: Dispersion | None = None
    bind: Callable[..., "Family"] | None = None  # (dispersion), if the next four depend on it
    highest_rate: float = np.inf
    link: Callable[..., Any]  # (rate)
    inverse_link: Callable[..., Any]  # (linear predictor)
    expected_rate: Callable[..., Any]  # (mean, variance) of a normal linear predictor
    probabilities: Callable[..., Any] | None = None  # (mean, variance, dispersion) of the classes
    variance: Callable[..., Any]  # (rate, size, dispersion)
    log_density: Callable[..., Any]  # (y, rate, size, dispersion)
    draw: Callable[..., Any]  # (generator, rate, size, dispersion)
    # (generator, values a unit of size, their rate, another rate, dispersion): like values at that
    moved: Callable[..., Any]
    invalid: Callable[..., Any]  # (y, size): cells outside the support; NaN is not invalid
    support: Callable[[], str]  # what valid cells are, and the remedy for others
    link_label: str
    response_label: str
    pymc_density: Callable[..., Any]  # (pymc, predictor, size, dispersion): takes name and data

    def __reduce__(self) -> tuple[Any, ...]:
        return get_family, (self.name, self.link_name)

    def given(self, dispersion: Any) -> "Family":
        """Return the family with the link that it has at this dispersion."""
        return self.bind(dispersion) if self.bind else self

    @property
    def binned(self) -> bool:
        """Whether its curves need steps 1 and 2, or are on the link scale already."""
        return self.form != NORMAL

    @property
    def has_classes(self) -> bool:
        """Whether values are ordered classes, and the dispersion their cutpoints."""
        return self.probabilities is not None

    @property
    def bounded(self) -> bool:
        """Whether rates have an upper limit, so that either end can be the rare one."""
        return self.binned and not self.has_log_link

    @property
    def has_log_link(self) -> bool:
        """Whether rates multiply an exposure, and have no upper limit."""
        return self.size_name == "exposure"
