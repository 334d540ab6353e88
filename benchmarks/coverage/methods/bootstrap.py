"""The bands of `bootstrap`. Each run is many fits, so these use few resamples and few runs."""

from functools import partial

import numpy as np

import gmfpca
from benchmarks.coverage.outcomes import Outcome, Setting, judge
from benchmarks.coverage.truth import Design


def _pooled(outcomes: list[Outcome]) -> Outcome:
    return Outcome(*np.mean([outcome[:3] for outcome in outcomes], axis=0))


def _run(design: Design, n_boot: int, rng: np.random.Generator) -> dict[str, Outcome]:
    study, options = design.draw(rng), {"n_components": (3, 2), "n_jobs": 1}
    if design.family == "gaussian":
        fit = gmfpca.mfpca(study.curves, **options)
    else:
        fit = gmfpca.fit(study.curves, design.family, bin_width=0.1, **options)
    boot = gmfpca.bootstrap(fit, n_boot, seed=rng, n_jobs=1)
    outcomes = {"mean, joint": judge(*boot.mean_bands(), study.terms["Intercept"])}
    for name, functions in study.functions.items():
        found = fit.levels[name].eigenfunctions.to_numpy().T
        edges, limits = boot.eigenfunction_bands(name), boot.eigenvalue_bands(name)
        shapes, sizes = [], []
        for k, (own, true) in enumerate(zip(found, functions, strict=False)):
            shapes.append(judge(*(edge.iloc[:, k] for edge in edges), true * np.sign(own @ true)))
            sizes.append(judge(*(limit.iloc[k] for limit in limits), study.eigenvalues[name][k]))
        outcomes[f"{name} eigenfunctions, each joint"] = _pooled(shapes)
        outcomes[f"{name} eigenvalues"] = _pooled(sizes)
    return outcomes


SETTINGS = [
    Setting(name, partial(_run, design, n_boot), runs)
    for name, design, n_boot, runs in [
        ("Gaussian, 40 points", Design(n_points=40), 50, 60),
        ("Gaussian, other shapes", Design(n_points=40, shapes="other"), 50, 40),
        ("binary, 40 points", Design("binomial", n_points=40), 20, 10),
        ("Poisson, 40 points", Design("poisson", n_points=40), 20, 10),
    ]
]
