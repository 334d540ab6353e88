"""The marginal model: surfaces over the grid and an index, by penalised GEE.

A curve's mean has the smoother's coordinates ``regressors @ coefficients``. Its *regressors* are
its covariates times the B-splines at its index, so each term is a tensor product spline.
"""
