"""From the raw coefficients' covariance to what the bands need."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from gmfpca.inference.bands import along_grid, floored_freedom
from gmfpca.regression.fui.analytic import Analytic
from gmfpca.regression.fui.bootstrap import Bootstrap
from gmfpca.regression.fui.smoothing import Smoothed

_CREDIBLE = 0.99  # the upper confidence limit of a sandwich, up to which a model's variance counts


class Errors(NamedTuple):
    """The errors of the smoothed coefficients, the bias of smoothing included."""

    roots: np.ndarray  # terms x size x size, of the coordinates' covariances
    least_se: np.ndarray  # terms x points or one
    freedom: np.ndarray  # terms x places
    method: dict[str, Any]

    @classmethod
    def analytic(
        cls, found: Analytic, smooth: Smoothed, basis: np.ndarray, n_between: int
    ) -> "Errors":
        """Take the subjects' influences, or the pointwise models' variances where larger.

        Those models' variances between subjects have ``n_between`` degrees of freedom.
        """
        roots = np.array([smooth.roots(covariance) for covariance in found[:3]])
        robust, modelled, white = np.sum(roots**2, axis=(2, 3)) + np.finfo(float).tiny
        freedom = np.maximum(
            np.minimum(floored_freedom(found.freedom, modelled, robust), n_between),
            floored_freedom(found.freedom, white, robust),
        )
        # Many subjects can show that a model overstates, as it can where events are rare.
        own, *floors = np.linalg.norm(basis @ roots, axis=3)
        count = np.maximum(along_grid(found.freedom, len(basis)), 1)
        least_se = np.minimum(
            np.max(floors, axis=0), own * np.sqrt(count / chdtri(count, _CREDIBLE))
        )
        return cls(roots[0], least_se, freedom, {"inference": "analytic"})

    @classmethod
    def design_based(cls, found: Analytic, smooth: Smoothed) -> "Errors":
        """Take a survey's covariance as it is; no model of independent subjects speaks for it."""
        none = np.zeros((len(found.freedom), 1))
        return cls(smooth.roots(found.covariance), none, found.freedom, {"inference": "analytic"})

    @classmethod
    def resampled(
        cls, boot: Bootstrap, found: Analytic, smooth: Smoothed, n_boot: int, redrawn: int
    ) -> "Errors":
        """Take the bootstrap's covariance, which the subjects and the resamples both limit."""
        method = {
            "inference": "bootstrap",
            "redrawn": redrawn,
            "unconverged": boot.unconverged,
            "interpolated": boot.interpolated,
        }
        freedom = found.freedom / (1 + found.freedom / (n_boot - 1))
        return cls(smooth.roots(boot.covariance), np.zeros((len(freedom), 1)), freedom, method)

    def diagnostics(self, names: list[str]) -> dict[str, Any]:
        """Describe the method, with each term's degrees of freedom: typical, and along the grid."""
        typical = np.median(self.freedom, axis=1)
        return self.method | {
            "degrees_of_freedom": dict(zip(names, typical.tolist(), strict=True)),
            "band_freedom": dict(zip(names, self.freedom.tolist(), strict=True)),
        }
