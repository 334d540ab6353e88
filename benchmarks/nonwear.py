"""Non-wear on all of NHANES: its seconds, and Choi's rule against R's PhysicalActivity."""

import json

import numpy as np
from common import header, row, shared, timed

import gmfpca

curves = gmfpca.read_curves(shared("data/nhanes_counts.csv.gz"), "SEQN", "day")
reference = json.loads(shared("reference/choi_nhanes.json").read_text())

header("rule", "seconds", "minutes masked", "agreement with R's Choi")
for rule in ("choi", "troiano"):
    masked, seconds = timed(curves.mask_nonwear, rule)
    agreement = []
    for entry in reference:
        found = np.isnan(masked.values[masked.subject == entry["SEQN"]]).ravel()
        expected = np.zeros(len(found), bool)
        for start, stop in entry["nonwear"]:
            expected[start:stop] = True
        agreement.append(np.mean(found == expected))
    share = np.isnan(masked.values).mean()
    row(rule, f"{seconds:.2f}", f"{share:.1%}", f"{np.mean(agreement):.3%}")
