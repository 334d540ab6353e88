"""The linear mixed model behind the Gaussian variational fit of a bin's GLMM, for any design.

At the variational optimum the GLMM agrees with a linear mixed model whose weights and working
residuals are expectations under the current posterior. These kernels solve that model, and take a
Newton step in its variances (by their average information) and fixed effects.

Each term of a level has a variance of its own. The terms fall into *chains*, in which each is
nested in the next, so that they are eliminated exactly, group by group. Crossed chains are solved
in turn, each together with the curves' own effects and the fixed ones, and are taken for
independent: the partially factorised family of Goplerud, Papaspiliopoulos and Zanella (2023).

Arrays over curves are in single precision. Python calls the kernels, since each layer of compiled
callers would compile them again.
"""

import numpy as np

from gmfpca.local.expectations import RESIDUAL, SECOND, THIRD, WEIGHT
from gmfpca.numerics.compiled import f32, inner_kernel, leaf_kernel, span

FIXED_PRIOR_SD = 10.0  # keeps an all-zero bin finite
MAX_VARIANCE = 50.0  # an SD of 7 on the link scale: the outcomes separate
_SWEEPS = 40  # of coordinate descent, for the variances' step within its bounds

# `work` has a column for each curve, and these rows after those of `expectations`. COUNT, the
# survey weight, is given; so is OFFSET, the predictor less the chain's and the curve's effects.
_SHRINK, _PASSED, _PULL, _SPARE, _SMOOTH, OFFSET, COUNT, N_ROWS = range(4, 12)
# `terms` is a chain's terms x 2 x curves: the covariate, given, and what earlier terms leave of it.
COVARIATE, _REDUCED = range(2)
# `groups` is a chain's terms x 4 x groups; GROUP_COUNT, their survey weight, is given.
GROUP_COUNT, _PRECISION, _TIE, _SUM = range(4)


@inner_kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the inner product, summed in double precision."""
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@inner_kernel
def _product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = left[j] * right[j]


@inner_kernel
def _group_sums(codes: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for g in range(len(out)):
        out[g] = 0
    # Neighbours often share a group, and would wait for each other's sums.
    quarter = len(codes) // 4
    for start in range(quarter):
        for part in range(4):
            j = np.uintp(start + part * quarter)
            out[codes[j]] += left[j] * right[j]
    for j in span(4 * quarter, len(codes)):
        out[codes[j]] += left[j] * right[j]


@inner_kernel
def _smooth(
    codes: np.ndarray, terms: np.ndarray, groups: np.ndarray, pull: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with each curve's effect from a factored chain, given the curves' pulls."""
    for j in range(len(out)):
        out[j] = 0
    for k in range(len(codes)):
        group, reduced, sums, ties = codes[k], terms[k, _REDUCED], groups[k, _SUM], groups[k, _TIE]
        _group_sums(group, reduced, pull, sums)
        for g in range(len(sums)):
            sums[g] *= ties[g]
        for j in range(len(out)):
            out[j] += reduced[j] * f32(sums[group[j]])


@leaf_kernel
def factor(
    codes: np.ndarray,
    terms: np.ndarray,
    groups: np.ndarray,
    work: np.ndarray,
    variances: np.ndarray,
    own: np.ndarray,
    spread: np.ndarray,
) -> None:
    """Eliminate the curves, of variance ``own[0]``, and then a chain's terms.

    ``spread`` gets the posterior variance of each curve's effect from the chain.
    """
    weight, count, shrink, passed = work[WEIGHT], work[COUNT], work[_SHRINK], work[_PASSED]
    pull, lowest = work[_SPARE], own[0]
    for j in range(len(passed)):
        kept = f32(1) / (f32(1) + weight[j] * lowest)
        shrink[j], passed[j], spread[j] = kept, count[j] * weight[j] * kept, 0
    for k in range(len(codes)):
        group, covariate, reduced = codes[k], terms[k, COVARIATE], terms[k, _REDUCED]
        counts, precision, ties = groups[k, GROUP_COUNT], groups[k, _PRECISION], groups[k, _TIE]
        _product(passed, covariate, pull)
        _smooth(codes[:k], terms, groups, pull, reduced)
        for j in range(len(pull)):
            reduced[j] = covariate[j] - reduced[j]
        _group_sums(group, reduced, pull, precision)
        sums, variance = groups[k, _SUM], variances[k]
        for g in range(len(ties)):
            ties[g] = variance / (counts[g] + variance * abs(precision[g]))
            sums[g] = ties[g] * counts[g]
        for j in range(len(pull)):
            spread[j] += reduced[j] * reduced[j] * f32(sums[group[j]])


@leaf_kernel
def solve(
    codes: np.ndarray,
    terms: np.ndarray,
    groups: np.ndarray,
    work: np.ndarray,
    mean: np.ndarray,
    effect: np.ndarray,
) -> None:
    """Find each curve's effect from a factored chain, and the pull that is then left."""
    residual, shrink, passed, count = work[RESIDUAL], work[_SHRINK], work[_PASSED], work[COUNT]
    offset, pull = work[OFFSET], work[_PULL]
    for j in range(len(pull)):
        pull[j] = count[j] * shrink[j] * residual[j] + passed[j] * (mean[j] - offset[j])
    _smooth(codes, terms, groups, pull, effect)
    for j in range(len(pull)):
        pull[j] -= passed[j] * effect[j]


@leaf_kernel
def score_variances(
    codes: np.ndarray,
    terms: np.ndarray,
    groups: np.ndarray,
    work: np.ndarray,
    spread: np.ndarray,
    directions: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Find twice the scores of a solved chain's variances, and then of the curves'.

    The `information` of the ``directions`` is twice their average information.
    """
    passed, pull, count, spare = work[_PASSED], work[_PULL], work[COUNT], work[_SPARE]
    for k in range(len(codes)):
        group, covariate, direction = codes[k], terms[k, COVARIATE], directions[k]
        counts, precision, ties = groups[k, GROUP_COUNT], groups[k, _PRECISION], groups[k, _TIE]
        sums, score = groups[k, _SUM], 0.0
        _product(passed, covariate, spare)
        for later in range(k + 1, len(codes)):
            _group_sums(group, terms[later, _REDUCED], spare, sums)
            for j in range(len(spare)):
                g, above = group[j], codes[later, j]
                share = groups[later, GROUP_COUNT, above] / counts[g] * groups[later, _TIE, above]
                score += share * sums[g] * terms[later, _REDUCED, j] * spare[j]
        _group_sums(group, covariate, pull, sums)
        for g in range(len(sums)):
            sums[g] /= counts[g]
            score += counts[g] * sums[g] * sums[g] - precision[g] * (1 - precision[g] * ties[g])
        for j in range(len(spare)):
            direction[j] = covariate[j] * f32(sums[group[j]])
        scores[k] = score
    direction, score = directions[len(codes)], 0.0
    for j in range(len(pull)):
        share = f32(1) / count[j]
        direction[j] = pull[j] * share
        score += pull[j] * pull[j] * share - passed[j] * (f32(1) - passed[j] * share * spread[j])
    scores[len(codes)] = score


@leaf_kernel
def information(
    codes: np.ndarray,
    terms: np.ndarray,
    groups: np.ndarray,
    work: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` with the information for fixed effects of these ``columns``."""
    passed, pull, smooth = work[_PASSED], work[_SPARE], work[_SMOOTH]
    for t in range(len(columns)):
        _product(passed, columns[t], pull)
        _smooth(codes, terms, groups, pull, smooth)
        for j in range(len(pull)):
            pull[j] -= passed[j] * smooth[j]
        for u in range(t + 1):
            out[t, u] = out[u, t] = dot(pull, columns[u])


@leaf_kernel
def step_variances(
    scores: np.ndarray, curvature: np.ndarray, variances: np.ndarray, own: np.ndarray
) -> None:
    """Take a Newton step within bounds, so that each answers what the others can really take."""
    size = len(variances) + 1
    steps = scores[size:]
    for k in range(size):
        steps[k] = 0
    for sweep in range(_SWEEPS):
        for k in range(size):
            home, place = (variances, k) if k < size - 1 else (own, 0)
            variance, slope = home[place], scores[k]
            for other in range(size):
                slope -= curvature[k, other] * steps[other]
            moved = variance + steps[k] + slope / (abs(curvature[k, k]) + 1e-9)
            low = 0.0 if variance < 0.02 else variance / 4
            moved = min(max(moved, low), min(2 * variance + 0.5, MAX_VARIANCE))
            steps[k] = moved - variance
            if sweep == _SWEEPS - 1:
                home[place] = moved


@leaf_kernel
def step_fixed(
    design: np.ndarray, covariance: np.ndarray, level: float, work: np.ndarray, fixed: np.ndarray
) -> None:
    """Take a Newton step in the fixed effects, and move the offset with them.

    ``covariance`` has a row to spare, and ``level`` centres the prior on the intercept.
    """
    pull, offset, scores = work[_PULL], work[OFFSET], covariance[len(fixed)]
    for t in range(len(fixed)):
        scores[t] = dot(design[t], pull) - (fixed[t] - level * (t == 0)) / FIXED_PRIOR_SD**2
    for t in range(len(fixed)):
        step, column = 0.0, design[t]
        for u in range(len(fixed)):
            step += covariance[t, u] * scores[u]
        taken = f32(min(max(step, -2.0), 2.0))
        fixed[t] += taken
        for j in range(len(offset)):
            offset[j] += taken * column[j]


@leaf_kernel
def move_sds(work: np.ndarray, own: np.ndarray, spread: np.ndarray, sd: np.ndarray) -> None:
    """Move each SD toward the linear model's, and let the residual anticipate the move."""
    residual, second, third, shrink = work[RESIDUAL], work[SECOND], work[THIRD], work[_SHRINK]
    lowest = own[0]
    for j in range(len(sd)):
        variance, old = shrink[j] * (lowest + shrink[j] * spread[j]), sd[j]
        # A wider posterior raises the weight, which narrows it: undamped, the two oscillate.
        feedback = f32(0.5) * variance * variance * (third[j] if third[j] > 0 else f32(0))
        new = old + (np.sqrt(variance) - old) / (f32(1) + feedback)
        widening = f32(0.5) * (new * new - old * old)
        residual[j] -= second[j] * (widening if widening > f32(-1) else f32(-1))
        sd[j] = new


@leaf_kernel
def move_means(work: np.ndarray, own: np.ndarray, effect: np.ndarray, mean: np.ndarray) -> None:
    """Move each curve toward the linear model's predictor, by two at most."""
    residual, shrink, offset, lowest = work[RESIDUAL], work[_SHRINK], work[OFFSET], own[0]
    for j in range(len(mean)):
        move = shrink[j] * (offset[j] + effect[j] - mean[j] + lowest * residual[j])
        mean[j] += move / np.sqrt(f32(1) + f32(0.25) * move * move)
