"""Symmetric matrices that are held as their upper triangles, row by row."""

from functools import cache

import numpy as np


@cache
def triangle_places(size: int) -> np.ndarray:
    """Return size x size: where each entry of a symmetric matrix stands in its triangle."""
    (first, second), places = np.triu_indices(size), np.empty((size, size), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    places.flags.writeable = False
    return places
