"""The result of a bootstrap of subjects."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gmfpca.errors import InputError
from gmfpca.inference.bands import band_multiplier
from gmfpca.results.bands import Bands
from gmfpca.results.fit import Fit
from gmfpca.results.level import Level


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """Replicates of a fit, matched to it in sign and order.

    A band is the estimate plus and minus a multiple of the replicates' root mean square distance
    from it; for eigenvalues, on the log scale.

    Attributes
    ----------
    fit : Fit
    means : ndarray
        Replicates x points.
    eigenfunctions, eigenvalues : dict of ndarray
        For each level, replicates x components x points and replicates x components; NaN where
        a replicate lacks the component.
    warnings : tuple of str
    """

    fit: Fit
    means: np.ndarray
    eigenfunctions: Mapping[str, np.ndarray]
    eigenvalues: Mapping[str, np.ndarray]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Bootstrap({len(self.means)} replicates of {self.fit!r})"

    def _reach(self, deviations: np.ndarray, level: float, joint: bool) -> np.ndarray:
        deviations = deviations[~np.isnan(deviations).any(axis=1)]
        if len(deviations) < 2:
            return np.full(deviations.shape[1], np.nan)
        root = deviations.T / np.sqrt(len(deviations))
        freedom = min(len(deviations), self.fit.diagnostics["degrees_of_freedom"])
        return band_multiplier(root, level, joint, freedom) * np.linalg.norm(root, axis=1)

    def _level(self, name: str) -> Level:
        if name not in self.fit.levels:
            raise InputError(f"name={name!r} is not a level; choose from {list(self.fit.levels)}.")
        return self.fit.levels[name]

    def mean_bands(self, level: float = 0.95, joint: bool = True) -> Bands:
        """Return two Series over the grid; ``joint`` covers the whole function at once."""
        reach = self._reach(self.means - self.fit.mean.to_numpy(), level, joint)
        return Bands(self.fit.mean - reach, self.fit.mean + reach)

    def eigenfunction_bands(
        self, name: str = "subject", level: float = 0.95, joint: bool = True
    ) -> Bands:
        """Return two DataFrames, grid x component, for the level called ``name``."""
        estimate = self._level(name).eigenfunctions
        deviations = (self.eigenfunctions[name] - estimate.to_numpy().T).transpose(1, 0, 2)
        reach = np.reshape([self._reach(own, level, joint) for own in deviations], estimate.T.shape)
        return Bands(estimate - reach.T, estimate + reach.T)

    def eigenvalue_bands(self, name: str = "subject", level: float = 0.95) -> Bands:
        """Return two Series, an interval for each eigenvalue of the level called ``name``."""
        estimate = self._level(name).eigenvalues
        deviations = np.log(self.eigenvalues[name] / estimate.to_numpy()).T
        factor = np.exp([self._reach(own[:, None], level, joint=False)[0] for own in deviations])
        return Bands(estimate / factor, estimate * factor)
