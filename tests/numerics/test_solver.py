"""The solver of any design against a dense inverse."""

import numpy as np
import pytest
from scipy import linalg

from gmfpca.numerics.groupings import Grouping, connected
from gmfpca.numerics.solver import Pattern, crossed, factor

N_ROWS = 60


def groupings(kind, rng, n_rows=N_ROWS, scale=1):
    a, b, c = (rng.integers(count * scale, size=n_rows) for count in (5, 4, 3))
    single = np.arange(n_rows)
    columns = {
        "one": [[a]],
        "nested": [[a], [a, b], [single]],
        "fine first": [[a, b], [a]],
        "same groups": [[a], [a], [single]],
        "crossed": [[a], [b], [single]],
        "three crossed": [[a], [b], [c]],
        "nested and crossed": [[a], [a, b], [c], [single]],
        "interaction": [[a], [b], [a, b]],
        "crossed within groups": [[a], [a, b], [a, c]],
    }[kind]
    return Pattern(tuple(Grouping.of(own, n_rows) for own in columns), n_rows)


def dense(pattern, sizes, rng):
    """Return the rows' precisions, their places among all scores, and the whole precision."""
    roots = rng.standard_normal((pattern.n_rows, sum(sizes), 3))
    precision = roots @ roots.swapaxes(1, 2)
    ends = np.cumsum([0] + [len(own) * size for own, size in zip(pattern.levels, sizes)])  # noqa: B905
    places = np.hstack(
        [
            ends[k] + own.codes[:, None] * sizes[k] + np.arange(sizes[k])
            for k, own in enumerate(pattern.levels)
        ]
    )
    whole = np.eye(ends[-1])
    for at, own in zip(places, precision, strict=True):
        whole[np.ix_(at, at)] += own
    return precision, places, whole


def by_level(flat, pattern, sizes):
    counts = [len(own) * size for own, size in zip(pattern.levels, sizes, strict=True)]
    parts = np.split(flat, np.cumsum(counts)[:-1])
    shapes = zip(map(len, pattern.levels), sizes, strict=True)
    return [own.reshape(*shape, flat.shape[1]) for own, shape in zip(parts, shapes, strict=True)]


def flattened(parts):
    return np.vstack([own.reshape(-1, own.shape[2]) for own in parts])


KINDS = ["one", "nested", "fine first", "same groups", "crossed", "three crossed"]


@pytest.mark.parametrize("sizes", [(2, 3, 1, 2), (0, 2, 2, 1), (2, 1, 0, 0)])
@pytest.mark.parametrize(
    "kind", [*KINDS, "nested and crossed", "interaction", "crossed within groups"]
)
def test_a_factorisation_equals_the_dense_one(kind, sizes):
    rng = np.random.default_rng(1)
    pattern = groupings(kind, rng)
    sizes = sizes[: len(pattern.levels)]
    precision, places, whole = dense(pattern, sizes, rng)
    found, covariance = factor(pattern, precision, sizes), np.linalg.inv(whole)
    identity = by_level(np.eye(len(whole)), pattern, sizes)
    colouring = flattened(found.colour(identity)) if len(whole) else whole

    assert found.exact
    np.testing.assert_allclose(colouring @ colouring.T, covariance, atol=1e-10)
    if len(whole):
        np.testing.assert_allclose(flattened(found.whiten(identity)), colouring.T, atol=1e-10)
        np.testing.assert_allclose(flattened(found.solve(identity)), covariance, atol=1e-10)
    for first in ([], [len(sizes) - 1]):
        root, wanted = found.root(first), covariance[places[:, :, None], places[:, None]]
        np.testing.assert_allclose(root @ root.swapaxes(1, 2), wanted, atol=1e-8)


@pytest.mark.parametrize("kind", ["crossed", "nested and crossed"])
def test_large_crossed_levels_get_exact_means_and_close_variances(kind, monkeypatch):
    monkeypatch.setattr(crossed, "MOST_WORK", 0)
    rng = np.random.default_rng(2)
    pattern = groupings(kind, rng, 400, 20)
    sizes = (2, 1, 1, 1)[: len(pattern.levels)]
    precision, places, whole = dense(pattern, sizes, rng)
    found, gradient = factor(pattern, precision, sizes), rng.standard_normal((len(whole), 2))
    solved = flattened(found.solve(by_level(gradient, pattern, sizes)))

    assert not found.exact
    np.testing.assert_allclose(solved, linalg.solve(whole, gradient), atol=1e-7)
    # A loop of four rows weighs about 1 / 5**3 here, and a group lies on one or two.
    ratio = np.sum(found.root() ** 2, axis=2) / np.diag(linalg.inv(whole))[places]
    assert np.mean(np.abs(ratio - 1)) < 0.01


def test_clusters_join_rows_through_any_chain_of_groups():
    found = connected([np.array([0, 0, 1, 1, 2, 3]), np.array([5, 1, 1, 2, 3, 3])], 6)
    assert found.codes.tolist() == [0, 0, 0, 0, 1, 1]
