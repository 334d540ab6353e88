"""What curves hold that is finer than their splines.

Cells are added up in bins, and taken to the link scale. The fourth difference of five neighbouring
bins is zero for a cubic, so it measures the *detail* that splines two bins wide cannot follow.
Noise, bouts and overdispersion have detail too. But it has mean zero, it is alike in neighbouring
stretches, and no two curves share it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse, special

from gmfpca.families.record import Family
from gmfpca.numerics.observations import Observations

NODES = 5
_CENTRAL_WEIGHT = 6 / np.sqrt(70)  # of an even fourth difference of length one
_SIDE = np.arange(3, 8)  # the bins to each side, beyond the reach of a peak's own detail
# Standard errors that make detail clear: over the curves, since a thousand places are searched,
# and then over the clusters, so that it is not one subject's habit.
_CLEAR, _CLEAR_OF_CLUSTERS, _FEWEST_CLUSTERS = 5.0, 3.0, 5
_CLEAR_OF_TAILS = 4.0  # by a variance's own standard error, which a real peak raises too
_FEWEST_PRODUCTS = 30  # for a variance whose standard error means anything
_LEAST_EXCESS = 0.3  # over the variance to the side, which drifts with the mean
_ONE_SIDED = 1.5  # a margin where there is one side only, as at an end, and a drift cannot be seen
_LEAST_SHARED = 0.1  # of the detail's variance; people's minutes have up to 0.06, from habits


@dataclass(frozen=True)
class RunningSums:
    """Some curves' cells, free of their unit, added up along the grid."""

    data: Observations
    family: Family
    totals: np.ndarray  # (points + 1) x curves
    sizes: np.ndarray  # likewise, or one column for all; a missing cell has size zero
    moments: np.ndarray  # points + 1: of the grid points times their pooled sizes

    @classmethod
    def of(cls, data: Observations, family: Family, grid: np.ndarray) -> "RunningSums":
        """Read the cells."""
        values, size = data.load(float)
        seen = values == values
        size = size if seen.all() else size * seen
        if family.has_classes:  # a class is like so many successes
            size = size * max(np.nanmax(values), 1)
        if not family.binned:
            values = (values - values.mean(where=seen)) / (values.std(where=seen) or 1)
        values[~seen] = 0
        if family.has_log_link and values.any():  # steps come by the dozen, and count as one event
            values /= np.median(values[values > 0])
        pooled = data.groups.row_weights @ np.broadcast_to(size, values.shape)
        sums = []
        for cells in (values.T, size.T, pooled * (grid - grid[0])):
            sums.append(np.zeros((len(cells) + 1, *cells.shape[1:])))
            np.cumsum(cells, axis=0, out=sums[-1][1:])
        return cls(data, family, *sums)


def _fourth_differences(centres: np.ndarray) -> sparse.csr_array:
    """Return divided differences of length one, each centred on a bin or as near as can be."""
    own = np.arange(len(centres))
    nodes = np.clip(own - NODES // 2, 0, len(own) - NODES)[:, None] + np.arange(NODES)
    places = centres[nodes] / np.ptp(centres[nodes], axis=1)[:, None]
    weights = 1 / np.prod(places[:, :, None] - places[:, None] + np.eye(NODES), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return sparse.csr_array((weights.ravel(), (own.repeat(NODES), nodes.ravel())))


def _beside(values: np.ndarray) -> np.ndarray:
    """Return the larger of the medians to the left and to the right."""
    padded, at = np.pad(values, _SIDE[-1], constant_values=np.nan), np.arange(len(values))[:, None]
    sides = np.sort(padded[at + _SIDE[-1] + np.array([-_SIDE, _SIDE])[:, None]], axis=2)
    middle = np.sum(sides == sides, axis=2, keepdims=True) // 2
    left, right = np.take_along_axis(sides, middle, axis=2)[..., 0]
    return np.fmax(left, right) * np.where(np.isnan(left + right), _ONE_SIDED, 1)


class Detail:
    """The detail of the bins between ``edges``; those without an observed cell are passed over.

    Arrays are bins x curves, with NaN for what was not seen. Sizes of detail are on the link scale,
    where a peak one bin wide has 0.7 of its height and a step 0.36, and are zero unless clear.
    """

    def __init__(self, sums: RunningSums, edges: np.ndarray) -> None:
        self.data, self.family, self.weights = sums.data, sums.family, sums.data.groups.row_weights
        total, size, moment = (
            np.diff(own[edges], axis=0) for own in (sums.totals, sums.sizes, sums.moments)
        )
        seen = size.any(axis=1)
        self.ranks = (edges[:-1] + edges[1:] - 1)[seen] / 2
        self.total, self.size = total[seen], size[seen]
        self.pooled, self.events = self._sum(self.size), self._sum(self.total)
        self.centres, self.overall = (
            moment[seen] / self.pooled,
            self.events.sum() / self.pooled.sum(),
        )
        self.rate = self._shrunk(self.events, self.pooled, self.overall)

    def _link(self, rate: np.ndarray) -> np.ndarray:
        if not self.family.binned:
            return rate
        return np.log(rate) if self.family.has_log_link else np.log(rate / (1 - rate))

    def _slope(self, rate: np.ndarray) -> np.ndarray:
        """Return the rate's derivative in the link, which is also a cell's information."""
        if not self.family.binned:
            return np.ones_like(rate)
        return rate if self.family.has_log_link else rate * (1 - rate)

    def _prior(self, rate: np.ndarray) -> np.ndarray:
        """Return the size that holds half an event, which keeps a link finite."""
        return self.family.binned / 2 / self._slope(rate)

    def _shrunk(self, total: np.ndarray, size: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return (total + self._prior(rate) * rate) / (size + self._prior(rate))

    def _sum(self, parts: np.ndarray) -> np.ndarray:
        return parts @ self.weights if parts.shape[1] > 1 else parts[:, 0] * self.weights.sum()

    def _influences(self, parts: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the curves' influences on each bin's sum of parts over its sum of counts."""
        count = self._sum(counts)[:, None]
        return (parts - self._sum(parts)[:, None] / count * counts) / count * self.weights

    def _by_cluster(self, parts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(parts, self.data.groups.starts[:-1], axis=1)

    @cached_property
    def _differences(self) -> sparse.csr_array:
        return _fourth_differences(self.centres)

    @cached_property
    def _reach(self) -> np.ndarray:
        """Makes up for the small weight that a bin at an end has in its own difference."""
        return _CENTRAL_WEIGHT / np.maximum(np.abs(self._differences.diagonal()), 0.1)

    def in_mean(self) -> np.ndarray:
        """Return the size of the pooled mean's detail."""
        differences = self._differences
        detail = differences @ self._link(self.rate)

        def jackknife(total: np.ndarray, size: np.ndarray) -> np.ndarray:
            # A linear influence would hide the error of a curve that makes most of a bin's count.
            rest = self.events[:, None] - total, self.pooled[:, None] - size
            without = differences @ self._link(self._shrunk(*rest, self.overall))
            se = np.linalg.norm(without - detail[:, None], axis=1)
            # With the long tails of counts it can be small by luck.
            return np.fmax(se, self.family.has_log_link * ndimage.median_filter(se, 2 * NODES - 1))

        # Bins with few events or none show too little of their own error.
        information = differences.power(2) @ (self._slope(self.rate) * self.pooled)
        clear = np.abs(detail) > _CLEAR * self.family.binned / np.sqrt(information)
        if clear.any():
            parts = self.total * self.weights, self.size * self.weights
            freedom = ndimage.minimum_filter1d(np.count_nonzero(parts[1], axis=1), NODES) - 1
            clear &= np.abs(detail) > special.stdtrit(freedom, special.ndtr(_CLEAR)) * jackknife(
                *parts
            )
            if clear.any() and len(self.data.groups) >= _FEWEST_CLUSTERS:
                se = jackknife(*map(self._by_cluster, parts))
                clear &= np.abs(detail) > _CLEAR_OF_CLUSTERS * se
        return np.where(clear, np.abs(detail) * self._reach, 0)

    @cached_property
    def _products(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each curve's detail times its own, then its fellows' at each level, with the counts."""
        # Toward a smooth rate, or its noise would pass for detail that all curves share.
        rate = ndimage.gaussian_filter1d(self.rate, _SIDE[0])[:, None]
        size = np.where(self.size > 0, self.size, np.nan)
        links = self._link(self._shrunk(self.total, size, rate))
        # A bin at the edge of a gap is noisier, for no reason that more breaks would mend.
        noise = self._differences.power(2) @ np.maximum(self._usual_size / size, 1)
        detail, seen = self._differences @ links, noise == noise
        np.copyto(detail, 0, where=~seen)
        detail -= (self._sum(detail) / self._sum(seen))[:, None]
        detail /= np.sqrt(noise)
        np.copyto(detail, 0, where=~seen)
        products = [(detail**2, seen)]
        for level in self.data.levels.groupings[:-1]:
            codes = level.codes
            members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
            sums = (members @ detail.T).T[:, codes]
            count = (members @ seen.T).T if seen.shape[1] > 1 else np.bincount(codes)[None]
            products.append((detail * (sums - detail), (count[:, codes] - 1) * seen))
        return products

    @cached_property
    def _usual_size(self) -> float:
        return float(self.size.mean(where=self.size > 0))

    @cached_property
    def _variances(self) -> list[np.ndarray]:
        """The mean of each kind of product, where there are enough of them."""
        counts = [self._sum(count) for _, count in self._products]
        return [
            np.where(count >= _FEWEST_PRODUCTS, self._sum(parts) / count, np.nan)
            for (parts, _), count in zip(self._products, counts, strict=True)
        ]

    def noise(self) -> float:
        """Return the usual SD of one Gaussian cell's detail, beside that of the cells."""
        known = self._variances[0][np.isfinite(self._variances[0])]
        return float(np.sqrt(np.median(known) * self._usual_size)) if known.size else 1.0

    def in_curves(self) -> np.ndarray:
        """Return the SD of the curves' detail beyond that to either side."""
        found, noise = np.zeros(len(self.ranks)), _beside(self._variances[0])
        for (parts, counts), variance in zip(self._products, self._variances, strict=True):
            beside = np.maximum(_beside(variance), 0)
            excess = variance - beside
            clear = excess > np.maximum(_LEAST_EXCESS * beside, _LEAST_SHARED * noise)
            clear &= excess > _CLEAR * noise * np.sqrt(2 / self._sum(counts))
            if clear.any():
                influences = self._influences(parts, counts)
                clear &= excess > _CLEAR_OF_TAILS * np.linalg.norm(influences, axis=1)
                if len(self.data.groups) >= _FEWEST_CLUSTERS:
                    se = np.linalg.norm(self._by_cluster(influences), axis=1)
                    clear &= excess > _CLEAR_OF_CLUSTERS * se
                found = np.maximum(found, np.where(clear, excess, 0))
        return np.sqrt(found) * self._reach

    def throughout(self) -> float:
        """Return the SD of the detail that a group's curves share in most of the grid."""
        found, variance = 0.0, self._variances[0]
        for (parts, counts), shared in zip(self._products[1:], self._variances[1:], strict=True):
            known = np.isfinite(shared / variance)
            share = np.median((shared / variance)[known]) if known.mean() > 0.5 else 0.0
            if share > _LEAST_SHARED:
                influences = (self._influences(parts, counts) / variance[:, None])[known]
                # A product is in two curves' parts, so their influences are twice as large.
                if share > 2 * _CLEAR * np.linalg.norm(influences.mean(axis=0)):
                    found = max(found, np.sqrt(np.median(shared[known])))
        return found
