"""Unordered classes as one binary outcome each: that class against the rest."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from gmfpca.data.classes import Unordered, renumbered
from gmfpca.data.curves import Curves, refuse_cells
from gmfpca.data.requirements import check_sizes
from gmfpca.errors import InputError
from gmfpca.inference.bands import band_multiplier
from gmfpca.limits import MOST_CLASSES, check_memory
from gmfpca.numerics.groups import row_slices
from gmfpca.results.bands import Bands
from gmfpca.results.joint import CompositeFit

_STEPS = 3  # of Newton's, from probabilities whose sum is within a few percent of one
_SURE = 1e-12  # keeps log odds finite


def class_codes(curves: Curves) -> dict[str, float]:
    """Return the name and the value of each class that occurs, in the order of their values."""
    values, found = curves.values, set[float]()
    if values.dtype.kind == "f":
        remedy = "classes must be text or whole numbers"
        refuse_cells(curves, lambda rows: values[rows] > np.floor(values[rows]), remedy)
    for rows in row_slices(*values.shape):
        found.update(code for code in np.unique(values[rows]).tolist() if code == code)
        if len(found) > MOST_CLASSES:
            raise InputError(
                f"The curves hold more than {MOST_CLASSES} different values; merge rare classes, "
                "or choose a family for counts or measurements."
            )
    names = curves.classes
    return {names[int(code)] if names else str(int(code)): code for code in sorted(found)}


def common_shift(shares: np.ndarray) -> np.ndarray:
    """Return what must be added to all log odds on the last axis, for shares that sum to one."""
    shift, odds = np.zeros((*shares.shape[:-1], 1)), _log_odds(shares)
    for _ in range(_STEPS):
        own = special.expit(odds + shift)
        slope = np.sum(own * (1 - own), axis=-1, keepdims=True)
        shift += np.clip((1 - own.sum(axis=-1, keepdims=True)) / slope, -2, 2)
    return shift


def _log_odds(shares: np.ndarray) -> np.ndarray:
    return special.logit(np.clip(shares, _SURE, 1 - _SURE))


def normalised(shares: np.ndarray) -> np.ndarray:
    """Return all classes' probabilities from their outcomes', which are on the last axis."""
    if shares.shape[-1] == 1:
        return np.concatenate([1 - shares, shares], axis=-1)
    shares = special.expit(_log_odds(shares) + common_shift(shares))
    return shares / shares.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CategoricalFit(CompositeFit):
    """A `JointFit` with a binomial outcome for each class: that class against the rest.

    ``fit[name]`` is a class's `Fit`. Of two classes only the second has one, which is their
    binomial fit.

    Attributes
    ----------
    classes : tuple of str
        Their names, or their codes as text, in the order of the last axis of `probabilities`.
    curves : Curves
    outcomes : dict of str to Fit
    """

    family: ClassVar[str] = "categorical"
    classes: tuple[str, ...]

    def __post_init__(self) -> None:
        # New curves may lack a class, for which their imputations need a number.
        curves = self.curves
        if curves.classes and not set(self.classes) <= set(curves.classes):
            names = Unordered(dict.fromkeys([*self.classes, *curves.classes]))
            values = renumbered(curves.values, curves.classes, names)
            whole = curves._after("select", "Numbered as in the fit", values=values, classes=names)
            object.__setattr__(self, "curves", whole)

    @property
    def codes(self) -> np.ndarray:
        """The value that stands for each of `classes` in ``curves.values``."""
        names = self.curves.classes
        return np.array([names.index(name) if names else int(name) for name in self.classes])

    @classmethod
    def split(cls, curves: Curves, known: Any = None) -> tuple[dict[str, Curves], dict[str, str]]:
        """Return the outcomes and their families; ``known`` is the fit that will score them."""
        check_sizes(curves, cls.family)
        codes, values = class_codes(curves), curves.values
        if known is None and len(codes) < 2:
            raise InputError(f"Every observed value is {next(iter(codes))!r}; give two classes.")
        for stray in (name for name in codes if known and name not in known.classes):
            raise InputError(
                f"The curves hold the class {stray!r}, and the fit knows only "
                f"{list(known.classes)}; label them alike, or make such cells missing."
            )
        if (
            known
            and not curves.classes
            and not all(own.lstrip("-").isdecimal() for own in known.classes)
        ):
            raise InputError(f"The curves' classes have no names; give {list(known.classes)}.")
        missing, outcomes = np.isnan(values), {}
        for name in known or list(codes)[len(codes) == 2 :]:
            own = values == codes[name] if name in codes else np.zeros(values.shape, bool)
            own = np.where(missing, np.float32(np.nan), own) if missing.any() else own
            text = f"1 where the class is {name}, else 0"
            outcomes[name] = curves._after("select", text, values=own, classes=None, trials=None)
        return outcomes, dict.fromkeys(outcomes, "binomial")

    def _of_outcomes(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([own.fitted(rows) for own in self.outcomes.values()], axis=-1)

    def _blank(self, rows: np.ndarray, copies: int) -> np.ndarray:
        shape = copies, len(rows), len(self.curves.grid), len(self.classes)
        check_memory(8 * math.prod(shape), "The probabilities", "ask for some rows at a time")
        return np.empty(shape)

    def probabilities(self, rows: Any = None) -> np.ndarray:
        """Return each class's posterior probability, missing cells included; they sum to one.

        Parameters
        ----------
        rows : slice, positions or boolean mask, optional
            The curves wanted; by default all, in the input's order.

        Returns
        -------
        ndarray
            Curves x points x classes.
        """
        rows = self._first._rows(rows)
        (found,) = self._blank(rows, 1)
        for part in row_slices(len(rows), len(self.curves.grid) * len(self.classes)):
            found[part] = normalised(self._of_outcomes(rows[part]))
        return found

    def intervals(self, level: float = 0.95, rows: Any = None) -> Bands:
        """Return pointwise credible intervals for each class's probability.

        Parameters
        ----------
        level : float
        rows : slice, positions or boolean mask, optional

        Returns
        -------
        Bands
            Two arrays, curves x points x classes.
        """
        rows = self._first._rows(rows)
        edges, multiplier = (
            self._blank(rows, 2),
            band_multiplier(np.ones((1, 1)), level, joint=False),
        )
        for part in row_slices(len(rows), len(self.curves.grid) * len(self.classes)):
            own = [fit.intervals(level, rows[part], link=True) for fit in self.outcomes.values()]
            odds = np.stack(own, axis=-1)
            if len(own) == 1:
                edges[:, part] = special.expit(np.concatenate([-odds[::-1], odds], axis=-1))
            else:
                # Odds against the rest are not quite linear in the scores. The shift mends what
                # the classes share of that misfit, and its size stands for what they do not.
                shift, middle = common_shift(self._of_outcomes(rows[part])), odds.mean(axis=0)
                reach = np.hypot(odds[1] - middle, multiplier * shift)
                edges[:, part] = special.expit([middle + shift - reach, middle + shift + reach])
        return Bands(*edges)
