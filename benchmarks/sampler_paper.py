"""All four steps and 2 chains of 1,000 draws, on the paper's 1,000 x 10 x 101 simulation."""

from common import PAPER, compile_kernels, header, row, timed

import gmfpca

header("curves", "intercept", "fit, s", "sample, s", "least bulk ESS", "largest R-hat")
for family, intercept in (("binomial", 0), ("poisson", 0), ("binomial", -3.5)):
    gmfpca.sample(compile_kernels(family), draws=4, tune=1)
    shape = {"n_subjects": 1000, "n_visits": 10, "n_points": 101}
    curves = gmfpca.simulate(family, **shape, intercept=intercept, seed=1).curves
    fit, fitting = timed(gmfpca.fit, curves, family, n_components=4, **PAPER)
    fit, sampling = timed(gmfpca.sample, fit, chains=2, draws=1000, seed=1, prior=gmfpca.Prior())
    record = fit.diagnostics["sampler"]
    quality = f"{record['min_ess']:.0f}", f"{record['max_rhat']:.3f}"
    row(family, intercept, f"{fitting:.1f}", f"{sampling:.1f}", *quality)
