"""The precision in which a matrix of values is held."""

NARROW_ABOVE = 1 << 24  # cells; doubles would take more than 128 MB


def stored_as(n_cells: int) -> str:
    """Choose single precision for a large matrix, and double for any other."""
    return "float32" if n_cells > NARROW_ABOVE else "float64"
