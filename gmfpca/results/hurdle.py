"""Zero-heavy curves as two outcomes: whether there is any, and how much."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from gmfpca.data.classes import check_ordered
from gmfpca.data.curves import Curves, refuse_cells
from gmfpca.data.preparation import unbroadcast
from gmfpca.errors import InputError
from gmfpca.families import get_family
from gmfpca.inference.bands import band_multiplier
from gmfpca.numerics.groups import row_slices
from gmfpca.results.bands import Bands
from gmfpca.results.fit import Fit, family_of
from gmfpca.results.joint import CompositeFit
from gmfpca.spelling import option

_ONE_SD = float(special.erf(0.5**0.5))  # the level of an interval that reaches so far
_STEPS = 4  # toward the extreme on an ellipse; the error is of second order in what is left


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HurdleFit(CompositeFit):
    """A `JointFit` of ``"any"``, whether a cell is above zero, and ``"amount"``, how far if it is.

    Of counts, the amount is the count less one, and is Poisson. Other values are their own amount,
    which is quasi-Poisson. Both outcomes have an inflation.

    Attributes
    ----------
    curves : Curves
        As they were given.
    outcomes : dict of str to Fit
    """

    family: ClassVar[str] = "hurdle"

    @classmethod
    def split(cls, curves: Curves, known: Any = None) -> tuple[dict[str, Curves], dict[str, str]]:
        """Return the outcomes and their families; ``known`` is the fit that will score them."""
        check_ordered(curves.classes, option("family", cls.family))
        values = curves.values
        if curves.exposure is not None or (
            curves.trials is not None and np.ptp(unbroadcast(curves.trials))
        ):
            raise InputError(
                f"{option('family', 'hurdle')} takes no trials or exposure, which would move both "
                f"the chance of a zero and the amount; use {option('family', 'poisson')}."
            )
        refuse_cells(curves, lambda rows: values[rows] < 0, "values must be 0 or more")
        fractional = get_family("poisson").invalid
        if known is None:
            _check_has_both(values)
            least = int(not any(fractional(values[at]).any() for at in row_slices(*values.shape)))
        elif least := known._least:
            refuse_cells(curves, lambda at: fractional(values[at]), "the fit is one of counts")
        amount = values.astype(np.result_type(values.dtype, np.float32))
        amount[~(amount > 0)] = np.nan
        amount -= least
        present = np.where(np.isnan(values), np.float32(np.nan), values > 0)
        texts = "1 where the value is above 0", "Values above 0" + ", less 1" * least
        parts = zip(("any", "amount"), (present, amount), texts, strict=True)
        plain: dict[str, Any] = {"trials": None, "classes": None}
        outcomes = {
            name: curves._after("select", text, values=own, **plain) for name, own, text in parts
        }
        return outcomes, {"any": "binomial", "amount": "poisson" if least else "quasi_poisson"}

    @property
    def _least(self) -> int:
        """What a value above zero has beyond its amount."""
        return int(get_family(self["amount"].family).discrete)

    def merged(self, cells: Mapping[str, np.ndarray]) -> np.ndarray:
        """Undo `split`, for the outcomes' values."""
        return np.where(cells["any"] == 0, 0, cells["amount"] + self._least)

    def fitted(self, rows: Any = None) -> np.ndarray:
        """Return the posterior mean of each cell's expected value, missing cells included.

        Parameters
        ----------
        rows : slice, positions or boolean mask, optional
            The curves wanted; by default all, in the input's order.

        Returns
        -------
        ndarray
            Curves x points.
        """
        chance, amount = (family_of(self[name]).expected_rate for name in ("any", "amount"))
        rows = self._first._rows(rows)
        fitted = np.empty((len(rows), len(self.curves.grid)))
        for part, mean, variance, covariance in self._moments(rows):
            # Weighting a normal pair by the exponential of one shifts the other by the covariance.
            fitted[part] = chance(mean[0] + covariance, variance[0]) * amount(mean[1], variance[1])
            if self._least:
                fitted[part] += chance(mean[0], variance[0])
        return fitted

    def intervals(self, level: float = 0.95, rows: Any = None) -> Bands:
        """Return pointwise credible intervals for each cell's expected value.

        Parameters
        ----------
        level : float
        rows : slice, positions or boolean mask, optional

        Returns
        -------
        Bands
            Two arrays, curves x points.
        """
        rows = self._first._rows(rows)
        multiplier = band_multiplier(np.ones((1, 1)), level, joint=False)
        edges = np.empty((2, len(rows), len(self.curves.grid)))
        for part, mean, _, covariance in self._moments(rows):
            fits = self["any"], self["amount"]
            upper = [own.intervals(_ONE_SD, rows[part], link=True).upper for own in fits]
            variance = (np.array(upper) - mean) ** 2  # with the error of the functions
            for side, reach in enumerate((-multiplier, multiplier)):
                edges[side, part] = self._extreme(mean, variance, covariance, reach)
        return Bands(*edges)

    def _extreme(self, mean: Any, variance: Any, covariance: Any, reach: float) -> np.ndarray:
        """Return the expected value's extreme among the predictors that many SDs away."""
        at = mean
        for _ in range(_STEPS):
            slope = special.expit([-at[0], at[1] if self._least else at[1] + np.inf])  # of its log
            pull = variance * slope + covariance * slope[::-1]
            at = mean + reach * pull / np.sqrt(np.maximum(np.sum(slope * pull, axis=0), 1e-300))
        return special.expit(at[0]) * (self._least + np.exp(at[1]))

    def _moments(self, rows: np.ndarray) -> Iterator[tuple[slice, Any, Any, np.ndarray]]:
        """Yield the two predictors' means and variances, and their covariance."""
        fits = self["any"], self["amount"]
        every = (own._link_moments(rows) for own in (*fits, _with_sums(*fits)))
        for (part, *first), (_, *second), (*_, of_sum) in zip(*every, strict=True):
            mean, variance = np.stack([first, second], axis=1)
            yield part, mean, variance, (of_sum - variance.sum(axis=0)) / 2


def _check_has_both(values: np.ndarray) -> None:
    lowest, highest = (extreme.reduce(values, axis=None) for extreme in (np.fmin, np.fmax))
    if lowest > 0:
        raise InputError(
            f"No value is 0, so there is no hurdle; use {option('family', 'poisson')} or "
            f"{option('family', 'quasi_poisson')}."
        )
    if highest > 0 and not np.any((values > 0) & (values < highest)):
        raise InputError(
            f"Every value is 0 or {highest:g}, so the amount never varies; use "
            f"{option('family', 'binomial')} on 0 and 1."
        )


def _with_sums(fit: Fit, other: Fit) -> Fit:
    """Return a fit whose random functions are the sums of two outcomes'."""
    levels = {
        name: replace(
            a,
            eigenfunctions=a.eigenfunctions + b.eigenfunctions,
            slopes={term: own + b.slopes[term] for term, own in a.slopes.items()},
            remainder=None if a.remainder is None else np.add(a.remainder, b.remainder),  # type: ignore[arg-type]
        )
        for (name, a), b in zip(fit.levels.items(), other.levels.values(), strict=True)
    }
    return replace(fit, levels=levels)
