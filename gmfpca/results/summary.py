"""A fit, as a person would read it."""

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from gmfpca.results.level import Level

if TYPE_CHECKING:
    from gmfpca.results.fit import Fit

_TITLES = {"fit": "Generalized", "mfpca": "Gaussian", "sfpca": "Structured"}


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def component_table(level: Level) -> pd.DataFrame:
    """Tabulate a level's eigenvalues, explained variance and roughness."""
    return pd.DataFrame(
        {
            "eigenvalue": level.eigenvalues,
            "step 3": level.initial_eigenvalues,
            "explained": level.explained,
            "cumulative": level.explained.cumsum(),
            "SSSOD": level.sssod,
        }
    )


def convergence_lines(fit: "Fit") -> list[str]:
    """Say in a sentence each how the local fits, step 4, refinement and sampling went."""
    lines = []
    if fit.bins is not None:
        lines.append(
            f"Local fits: {fit.bins['converged'].sum():,} of {len(fit.bins):,} bins converged, "
            f"{fit.bins['singular'].sum():,} singular."
        )
    if step := fit.diagnostics.get("global_model"):
        outcome = "converged" if step["converged"] else "did not converge"
        lines.append(f"Global model: {outcome} in {step['rounds']} rounds.")
    if step := fit.diagnostics.get("refinement"):
        lines.append(
            f"Refinement: kept {step['rounds']} of {step['tried']} rounds, and stopped because "
            f"{step['reason']}; held-out loss went from "
            f"{step['loss_before']:.5g} to {step['loss_after']:.5g}."
        )
    if step := fit.diagnostics.get("sampler"):
        kept = "all stored" if step["thin"] == 1 else f"one in {step['thin']} stored"
        lines.append(
            f"Sampler: {step['engine']}, {step['chains']} chains x {step['draws']:,} draws "
            f"({kept}), prior {step['prior']}; over the eigenvalues, largest R-hat "
            f"{step['max_rhat']:.3f} and least bulk ESS {step['min_ess']:.0f}; "
            f"{step['divergences']:,} divergences."
        )
    if step := fit.diagnostics.get("checks"):
        lines.append(
            f"Model checks: Pearson dispersion {step['dispersion']:.3g}; leftover correlation "
            f"between neighbouring points {step['correlation']:.2f}."
        )
    return lines


def summarise(fit: "Fit") -> Summary:
    """Describe the components, convergence and warnings."""
    curves = fit.curves
    lines = [
        f"{_TITLES[fit.method]} functional PCA, {fit.family}: {len(curves):,} curves of "
        f"{curves.subject.nunique():,} subjects on {len(curves.grid):,} points"
    ]
    if fit.coefficients is not None:
        lines.append(f"Covariate effects: {', '.join(map(str, fit.coefficients.columns))}")
    if fit.noise_variance is not None:
        lines.append(f"Noise variance {fit.noise_variance:.4g}; reliability {fit.reliability:.3f}")
    if fit.dispersion is not None:
        lines.append(f"Dispersion theta {fit.dispersion:.4g} (variance = mean + mean^2 / theta)")
    formats = dict.fromkeys(["explained", "cumulative"], "{:.1%}".format)
    for name, level in fit.levels.items():
        lines += [
            "",
            f"Level {name}: {fit.variance_shares[name]:.1%} of the variance; its "
            f"{len(level.eigenvalues)} components hold {level.retained:.1%} of step 3's",
        ]
        if len(level.eigenvalues):
            table = component_table(level).reset_index()
            lines.append(
                table.to_string(index=False, formatters=formats, float_format="{:.4g}".format)
            )
    lines.append("")
    notes = convergence_lines(fit) + [f"Warning: {text}" for text in fit.warnings]
    lines += [textwrap.fill(note, 100, subsequent_indent="  ") for note in notes]
    return Summary("\n".join(lines).rstrip())
