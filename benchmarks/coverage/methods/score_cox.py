"""The hazard ratios of `score_cox`: of scores, of their SDs between visits, and of covariates.

A subject's hazard can also depend on an unseen frailty, which decides how much data it has.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

import gmfpca
from benchmarks.coverage.outcomes import Outcome, Setting, judge
from benchmarks.coverage.truth import Design

FIVE_VISITS = Design("binomial", n_subjects=400, n_visits=5, n_points=24)
TWO_VISITS = Design("binomial", n_subjects=600, n_visits=2, n_points=24, shapes="other")
CORRELATION = 0.6  # of the null covariate with the true feature that matters


@dataclass(frozen=True)
class Cohort:
    """Curves with follow-up; about half of the subjects have the event."""

    design: Design
    score_effect: float = 0.0  # the log hazard ratio of the first subject score
    sd_effect: float = 0.0  # that of the SD of the first visit score
    spread: float = 0.0  # the SD of the log of a subject's visit SDs
    frailty: float = 0.0  # the log hazard ratio of one SD of it
    gaps: float = 0.0  # the share of each curve that the frailest miss
    absences: float = 0.0  # and of their visits after the second
    tails: float = np.inf  # the visit scores' degrees of freedom
    level_shifts: bool = False  # visits differ in the first subject function

    def run(self, rng: np.random.Generator) -> dict[str, Outcome]:
        """Simulate, fit, and judge each hazard ratio whose truth is known."""
        design, study = self.design, self.design.draw(rng)
        n, subject, grid = design.n_subjects, study.curves.subject.to_numpy(), study.curves.grid
        irregularity, frailty, noise = rng.normal(size=(3, n))
        score = study.scores["subject"][:, 0]
        scale = np.exp(self.spread * (irregularity - self.spread))  # keeps the mean variance
        visits, functions = study.scores["visit"], study.functions["visit"].copy()
        eta = study.linear_predictor - visits @ functions
        if self.level_shifts:
            functions[0] = study.functions["subject"][0]
        if np.isfinite(self.tails):
            visits = visits * np.sqrt((self.tails - 2) / rng.chisquare(self.tails, (len(eta), 1)))
        values = design._observe(rng, eta + scale[subject, None] * visits @ functions)

        weakness = special.ndtr(frailty)[subject]
        width = np.round(self.gaps * weakness * len(grid))[:, None]
        after = np.arange(len(grid)) - rng.integers(len(grid) - width + 1)
        values[(after >= 0) & (after < width)] = np.nan
        visit = np.arange(len(eta)) % design.n_visits
        worn = visit < np.maximum(2, design.n_visits - self.absences * weakness * design.n_visits)

        sd = scale * np.sqrt(design.visit_variances[0])
        risk = self.score_effect * score + self.sd_effect * sd + self.frailty * frailty
        failure, censoring = rng.exponential(np.exp(risk.mean() - risk)), rng.uniform(0, 1.6, n)
        driver = irregularity if self.sd_effect else score
        table = {
            "null": CORRELATION * driver + np.sqrt(1 - CORRELATION**2) * noise,
            "time": np.minimum(failure, censoring),
            "event": failure < censoring,
        }
        table = {name: column[subject] for name, column in table.items()}
        curves = gmfpca.Curves(values, subject, grid=grid, covariates=table)[worn]
        counts = len(design.subject_variances), len(design.visit_variances)
        if design.family == "gaussian":
            fit = gmfpca.mfpca(curves, n_components=counts, n_jobs=1)
        else:
            fit = gmfpca.fit(
                curves, design.family, bin_width=3, n_components=counts, refine=True, n_jobs=1
            )
        ratios = np.log(gmfpca.score_cox(fit, "time", "event", "null").table[["lower", "upper"]])
        sign = np.sign(fit.levels["subject"].eigenfunctions[1] @ study.functions["subject"][0])
        truths = {"null": 0.0, "subject_1": sign * self.score_effect}
        if not self.sd_effect:
            truths |= {"visit_1_sd": 0.0, "visit_2_sd": 0.0}
        outcomes = {name: judge(*ratios.reindex([name]).iloc[0], truths[name]) for name in truths}
        if self.sd_effect:
            outcomes["visit_1_sd"] = judge(*ratios.loc["visit_1_sd"], self.sd_effect)
            outcomes["visit_1_sd, power"] = judge(*ratios.loc["visit_1_sd"], 0.0)
        return outcomes


ONE_SD = replace(FIVE_VISITS, visit_variances=(0.8,))
SMALL = Design(n_subjects=150, n_visits=7, n_points=30, shapes="other")
COHORTS = {
    "5 complete visits": Cohort(FIVE_VISITS, score_effect=-0.7),
    "the frail miss up to 70% of each day": Cohort(FIVE_VISITS, frailty=1, gaps=0.7),
    "the frail have fewer days": Cohort(FIVE_VISITS, frailty=1, absences=0.7),
    "2 visits that differ in level": Cohort(
        replace(TWO_VISITS, shapes="standard"), score_effect=-0.7, level_shifts=True
    ),
    "variability matters": Cohort(ONE_SD, sd_effect=1.0, spread=0.4),
    "variability matters; Gaussian, 2,000 subjects, gaps": Cohort(
        replace(ONE_SD, family="gaussian", n_subjects=2000), sd_effect=1.0, spread=0.4, gaps=0.7
    ),
    "Gaussian, 2,000 subjects, 2 visits that differ in level": Cohort(
        replace(TWO_VISITS, family="gaussian", n_subjects=2000), score_effect=1, level_shifts=True
    ),
    "Gaussian, heavy tails, unequal SDs; the frail have less data": Cohort(
        replace(SMALL, n_subjects=1000), spread=0.3, frailty=1, gaps=0.7, absences=0.8, tails=5
    ),
    "Poisson, 150 subjects, other shapes; the frail have less data": Cohort(
        replace(SMALL, family="poisson"), frailty=1, gaps=0.5, absences=0.7
    ),
}
SETTINGS = [Setting(name, cohort.run, 50) for name, cohort in COHORTS.items()]
