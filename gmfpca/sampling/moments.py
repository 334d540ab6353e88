"""Running means and covariances of the scores, over draws that are not all stored."""

from dataclasses import dataclass, replace

import numpy as np

from gmfpca.numerics.groups import row_slices

_DRAWS_AT_ONCE = 32  # enough for BLAS to outrun the memory that holds the sums


@dataclass(frozen=True)
class RunningMoments:
    """Sums of deviations from a centre near the mean, which keeps the sums from cancelling."""

    centre: np.ndarray  # scores
    places: np.ndarray  # curves x components: the scores whose covariances are wanted
    count: int
    total: np.ndarray  # scores
    products: np.ndarray  # curves x pairs
    waiting: tuple[np.ndarray, ...] = ()  # deviations that the sums do not hold yet

    @classmethod
    def about(cls, centre: np.ndarray, places: np.ndarray) -> "RunningMoments":
        """Start with no draw."""
        products = np.zeros((len(places), places.shape[1] * (places.shape[1] + 1) // 2))
        return cls(centre, places, 0, np.zeros_like(centre), products)

    def plus(self, draws: np.ndarray) -> "RunningMoments":
        """Return the sums with draws x scores added."""
        new = replace(self, waiting=(*self.waiting, (draws - self.centre).astype(np.float32)))
        return new._summed() if sum(map(len, new.waiting)) >= _DRAWS_AT_ONCE else new

    def _summed(self) -> "RunningMoments":
        deviations, products = np.vstack(self.waiting).T.copy(), self.products.copy()
        size, count = self.places.shape[1], deviations.shape[1]
        triangle = np.flatnonzero(np.tri(size).T)
        for rows in row_slices(len(products), size * (size + count), 1 << 16):
            own = deviations.take(self.places[rows], axis=0)
            squares = own @ own.swapaxes(1, 2).copy()
            products[rows] += squares.reshape(len(own), -1).take(triangle, axis=1)
        total = self.total + deviations.sum(axis=1, dtype=float)
        return RunningMoments(self.centre, self.places, self.count + count, total, products)

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each curve's means, and the upper triangle of their covariance."""
        sums = self._summed() if self.waiting else self
        shift = sums.total[self.places] / sums.count
        first, second = np.triu_indices(shift.shape[1])
        covariance = sums.products - sums.count * shift[:, first] * shift[:, second]
        return self.centre[self.places] + shift, covariance / (sums.count - 1)
