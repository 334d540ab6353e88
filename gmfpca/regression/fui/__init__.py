"""Fast univariate inference: a mixed model at every grid point, smoothed along the grid.

Grid points are the last axis of the arrays, so that one pass over the curves serves a block of
models and the innermost loops vectorise.
"""
