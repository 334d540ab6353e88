"""Exact running means and covariances of the scores, over draws that are not all stored."""

from dataclasses import dataclass

import numpy as np

from gmfpca.numerics.compiled import kernel


@kernel
def _add(deviations: np.ndarray, products: np.ndarray, out: np.ndarray) -> None:
    n_draws, n_curves, size = deviations.shape
    for j in range(n_curves):
        total = out[j]
        for pair in range(len(total)):
            total[pair] = products[j, pair]
        for draw in range(n_draws):
            own, at = deviations[draw, j], np.uintp(0)
            for a in range(size):
                for b in range(np.uintp(a), np.uintp(size)):
                    total[at] += own[a] * own[b]
                    at += np.uintp(1)


@dataclass(frozen=True)
class RunningMoments:
    """Sums of deviations from a centre near the mean, which keeps the sums from cancelling."""

    centre: np.ndarray  # curves x components
    count: int
    total: np.ndarray
    products: np.ndarray  # curves x pairs

    @classmethod
    def about(cls, centre: np.ndarray) -> "RunningMoments":
        """Start with no draw."""
        n_curves, size = centre.shape
        return cls(centre, 0, np.zeros_like(centre), np.zeros((n_curves, size * (size + 1) // 2)))

    def plus(self, draws: np.ndarray) -> "RunningMoments":
        """Return the sums with draws x curves x components added."""
        deviations, products = draws - self.centre, np.empty_like(self.products)
        _add(deviations, self.products, products)
        return RunningMoments(
            self.centre, self.count + len(draws), self.total + deviations.sum(axis=0), products
        )

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the means, and the upper triangle of each curve's covariance."""
        shift = self.total / self.count
        first, second = np.triu_indices(shift.shape[1])
        covariance = self.products - self.count * shift[:, first] * shift[:, second]
        return self.centre + shift, covariance / (self.count - 1)
