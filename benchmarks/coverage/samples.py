"""Stratified cluster samples, in which a subject's inclusion depends on its first score."""

from dataclasses import dataclass

import numpy as np
from scipy import special

import gmfpca
from benchmarks.coverage.truth import Design, Study

N_STRATA, UNITS_A_STRATUM = 15, 2  # as in a cycle of NHANES
SHARED = 0.15  # of the subject scores' variance, by the subjects of a sampling unit


@dataclass(frozen=True)
class SampledDesign(Design):
    """``n_subjects`` are approached and about half are kept; `survey` names their design."""

    def draw(self, rng: np.random.Generator) -> Study:
        """Simulate one sample; its truth is the population's."""
        study = super().draw(rng)
        subject, n_units = study.curves.subject.to_numpy(), N_STRATA * UNITS_A_STRATUM
        unit, sd = np.arange(self.n_subjects) % n_units, np.sqrt(study.eigenvalues["subject"])
        scores = np.sqrt(1 - SHARED) * study.scores["subject"]
        scores += np.sqrt(SHARED) * sd * rng.normal(size=(n_units, len(sd)))[unit]
        eta = (
            study.linear_predictor
            + ((scores - study.scores["subject"]) @ study.functions["subject"])[subject]
        )
        chance = 0.15 + 0.7 * special.expit(2 * scores[:, 0] / sd[0])
        kept = rng.random(self.n_subjects) < chance
        design = {"weight": 1 / chance, "stratum": unit // UNITS_A_STRATUM, "psu": unit}
        table = study.curves.covariates.assign(**{k: v[subject] for k, v in design.items()})
        values = np.where(np.isnan(study.curves.values), np.nan, self._observe(rng, eta))
        rows = kept[subject]
        return study._replace(
            curves=gmfpca.Curves(values, subject, grid=study.curves.grid, covariates=table)[rows],
            scores={"subject": scores[kept], "visit": study.scores["visit"][rows]},
            linear_predictor=eta[rows],
        )


def survey_options(design: Design) -> dict[str, "gmfpca.Survey"]:
    """Return the argument that a method needs for a design's curves."""
    if not isinstance(design, SampledDesign):
        return {}
    units = {str(stratum): UNITS_A_STRATUM for stratum in range(N_STRATA)}  # some may keep nobody
    return {"survey": gmfpca.Survey("weight", "stratum", "psu", units=units)}
