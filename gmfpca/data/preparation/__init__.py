"""The work behind `Curves`' methods of preparation."""

from gmfpca.data.preparation.values import observed_points, unbroadcast

__all__ = ["observed_points", "unbroadcast"]
