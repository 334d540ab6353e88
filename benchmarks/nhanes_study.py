"""The NHANES study of the first tutorial: its figure in docs/images, and its Cox table."""

from pathlib import Path

import matplotlib.pyplot as plt
from common import shared

import gmfpca

counts = gmfpca.read_curves(shared("data/nhanes_counts.csv.gz"), "SEQN", "day")
subjects = gmfpca.read_table(shared("data/nhanes_subjects.csv.gz"))
counts = counts.join(subjects)
older = counts[counts.table["RIDAGEYR"] >= 50]
active = older.mask_nonwear().keep_worn(600, days=3).between("08:00", "21:00").threshold(100)
survey = gmfpca.Survey("WTMEC2YR", "SDMVSTRA", "SDMVPSU").of_sample(subjects)
fit = gmfpca.fit(active, "binomial", bin_width=30, survey=survey)
features = ["subject_1", "subject_2", "visit_1_sd"]
cox = gmfpca.score_cox(
    fit, "permth_exm", "mortstat", "RIDAGEYR + Gender", features=features, per_sd=True
)
print(fit.summary(), cox.summary(), sep="\n\n")

figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.1), layout="constrained")
for number in (1, 2):
    gmfpca.plot.component(fit, axes[number - 1], level="subject", component=number, sds=1)
    axes[number - 1].set_ylabel("Probability of being active")
gmfpca.plot.hazard_ratios(cox, ax=axes[2]).set_title("Mortality", fontsize=10)
axes[2].set_yticklabels(
    ["Age, a year", "Male", "Score 1, an SD", "Score 2, an SD", "Day-to-day SD"]
)
figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "images" / "nhanes.png", dpi=100)
