"""One update of the Gaussian variational fit of a bin's nested GLMM.

At the variational optimum the GLMM agrees with a linear mixed model whose weights and working
residuals are expectations under the current posterior. An update takes those expectations,
scores the two variances and the fixed effects, and solves that linear model, eliminating curves
and then subjects.

A *state* is one float32 vector: each curve's posterior mean, each curve's posterior SD, the fixed
effects, and the subject and curve variances.
"""

import math

import numpy as np

from gmfpca.numerics.compiled import exp, f32, inlined, kernel, logistic
from gmfpca.numerics.forms import normal_quadrature

FIXED_PRIOR_SD = 10.0  # keeps an all-zero bin finite
MAX_VARIANCE = 50.0  # an SD of 7 on the link scale: the outcomes separate
_NODES, _WEIGHTS = (part.astype(f32) for part in normal_quadrature(12))
_STRIP = 1024  # cells that stay in the first-level cache across the nodes


# The rows of the work array, which has a column for each curve. COUNT is given: the survey weight
# of the curve's subject, which enters the updates of the variances and the fixed effects alone.
RESIDUAL, WEIGHT, _SECOND, _THIRD, _SPARE, _SHRINK, _PASSED, _PULLED, _TIE, COUNT = range(10)
_FURTHER = COUNT + 1  # the first six rows again, for a further layer
N_ROWS = _FURTHER + 6


@kernel
def _logistic_moments(centre: np.ndarray, sd: np.ndarray, out: np.ndarray) -> None:
    """Fill four rows with the expected logistic function and its first three derivatives."""
    for start in range(0, len(centre), _STRIP):
        strip = slice(start, start + _STRIP)
        at, spread = centre[strip], sd[strip]
        mean, first, second, third = out[0][strip], out[1][strip], out[2][strip], out[3][strip]
        for j in range(len(at)):
            mean[j] = first[j] = second[j] = third[j] = 0
        for node in range(len(_NODES)):
            z, share = _NODES[node], _WEIGHTS[node]
            for j in range(len(at)):
                _, p, w = logistic(at[j] + z * spread[j], f32(1))
                mean[j] += share * p
                first[j] += share * w
                second[j] += share * w * (f32(1) - f32(2) * p)
                third[j] += share * w * (f32(1) - f32(6) * w)


@kernel
def _of_layer(is_logistic: bool, data: np.ndarray, state: np.ndarray, work: np.ndarray) -> None:
    total, size, offset = data[0], data[1], data[2]
    n = len(total)
    mean, sd = state[:n], state[n : 2 * n]
    residual, weight, second, third = work[RESIDUAL], work[WEIGHT], work[_SECOND], work[_THIRD]
    side = work[_SHRINK]
    if is_logistic:
        # Counting the rarer outcome keeps single precision exact where the other is near certain.
        centre = work[_SPARE]
        for j in range(n):
            side[j] = f32(-1) if mean[j] + offset[j] > 0 else f32(1)
            centre[j] = side[j] * (mean[j] + offset[j])
        _logistic_moments(centre, sd, work)
    else:
        side[:] = 1
        for j in range(n):
            residual[j] = weight[j] = second[j] = third[j] = exp(mean[j] + f32(0.5) * sd[j] * sd[j])
    for j in range(n):
        rarer = total[j] if side[j] > 0 else size[j] - total[j]
        residual[j] = side[j] * (rarer - size[j] * residual[j])
    for j in range(n):
        weight[j] *= size[j]
        second[j] *= size[j] * side[j]
        third[j] *= size[j]


@kernel
def expectations(is_logistic: bool, data: np.ndarray, state: np.ndarray, work: np.ndarray) -> None:
    """Fill ``work`` with each curve's expected residual, weight and the weight's derivatives.

    ``data`` is layers x (total, size, offset) x curves.
    """
    _of_layer(is_logistic, data[0], state, work)
    for layer in range(1, len(data)):
        _of_layer(is_logistic, data[layer], state, work[_FURTHER:])
        for row in range(_SPARE):
            total, part = work[row], work[_FURTHER + row]
            for j in range(len(total)):
                total[j] += part[j]


@kernel
def fixed_part(design: np.ndarray, fixed: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` with each curve's fixed effect; ``design`` is terms x curves."""
    out[:] = 0
    for t in range(len(design)):
        column, effect = design[t], fixed[t]
        for j in range(len(out)):
            out[j] += effect * column[j]


@kernel
def _eliminate_curves(
    design: np.ndarray, state: np.ndarray, shared: np.ndarray, work: np.ndarray
) -> None:
    """Integrate out the curve effects; keep the weight and pull passed to the subject."""
    residual, weight, fixed = work[RESIDUAL], work[WEIGHT], work[_SPARE]
    shrink, passed, pulled = work[_SHRINK], work[_PASSED], work[_PULLED]
    fixed_part(design, shared, fixed)
    variance = shared[-1]
    for j in range(len(fixed)):
        shrink[j] = f32(1) / (f32(1) + weight[j] * variance)
        passed[j] = weight[j] * shrink[j]
    for j in range(len(fixed)):
        pulled[j] = shrink[j] * residual[j] + passed[j] * (state[j] - fixed[j])


@kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the inner product, summed in double precision."""
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@kernel
def solve_positive(matrix: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Overwrite the vector's first entries with the solution, using up the matrix."""
    for j in range(size):
        for i in range(j + 1, size):
            factor = matrix[i, j] / matrix[j, j]
            vector[i] -= factor * vector[j]
            for k in range(j + 1, i + 1):
                matrix[i, k] -= factor * matrix[k, j]
    for j in range(size - 1, -1, -1):
        for i in range(j + 1, size):
            vector[j] -= matrix[i, j] * vector[i]
        vector[j] /= matrix[j, j]


@inlined
def _bounded(variance: float, step: float) -> float:
    low = 0.0 if variance < 0.02 else variance / 4
    return min(max(variance + step, low), 2 * variance + 0.5, MAX_VARIANCE)


@kernel
def _score_variances(
    starts: np.ndarray, nested: bool, shared: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Take a Fisher scoring step in the two variances."""
    passed, pulled, counts, counted = work[_PASSED], work[_PULLED], work[COUNT], work[_SPARE]
    upper, lower = float(shared[-2]), float(shared[-1])
    score_upper = score_lower = cross = 0.0
    info_upper = info_lower = 1e-9
    for i in range(len(starts) - 1):
        first, last = np.uintp(starts[i]), np.uintp(starts[i + 1])
        sum1 = sum2 = sum3 = pull = 0.0
        for j in range(first, last):
            p = float(passed[j])
            sum1, sum2, sum3, pull = sum1 + p, sum2 + p * p, sum3 + p * p * p, pull + pulled[j]
        kept = 1 / (1 + upper * sum1)
        tie, count = upper * kept, float(counts[first])
        for j in range(first, last):
            pulled[j] -= passed[j] * tie * pull
        score_upper += count * ((kept * pull) ** 2 - kept * sum1)
        score_lower += count * (tie * sum2 - sum1)
        info_upper += count * (kept * sum1) ** 2
        cross += count * kept * kept * sum2
        info_lower += count * (sum2 - 2 * tie * sum3 + (tie * sum2) ** 2)
    for j in range(len(pulled)):
        counted[j] = counts[j] * pulled[j]
    score_lower += dot(counted, pulled)
    determinant = info_upper * info_lower * (1 + 1e-6) - cross * cross
    step_lower = (info_upper * score_lower - cross * score_upper) / determinant
    # Each variance answers the step that the other can really take.
    step_lower = _bounded(lower, step_lower) - lower if nested else 0.0
    out[-2] = _bounded(upper, (score_upper - cross * step_lower) / info_upper)
    out[-1] = _bounded(lower, (score_lower - cross * (out[-2] - upper)) / info_lower) * nested


@kernel
def _fixed_information(
    design: np.ndarray, starts: np.ndarray, work: np.ndarray, information: np.ndarray
) -> None:
    n_terms, n_subjects = len(design), len(starts) - 1
    ties, passed, scaled, counts = work[_TIE], work[_PASSED], work[_SPARE], work[COUNT]
    by_subject = np.empty((n_terms, n_subjects), f32)
    for t in range(n_terms):
        for j in range(len(scaled)):
            scaled[j] = design[t, j] * passed[j] * counts[j]
        for u in range(t + 1):
            information[t, u] = dot(scaled, design[u])
        for i in range(n_subjects):
            total = f32(0)
            for j in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                total += scaled[j]
            by_subject[t, i] = total * math.sqrt(ties[starts[i]] / counts[starts[i]])
        # A hair of slack, since the subtraction below cancels in single precision.
        information[t, t] = information[t, t] * (1 + 1e-6) + FIXED_PRIOR_SD**-2
        for u in range(t + 1):
            information[t, u] -= dot(by_subject[t], by_subject[u])


@kernel
def _eliminate_subjects(starts: np.ndarray, variance: float, work: np.ndarray) -> None:
    """Give each curve its subject's posterior variance."""
    passed, ties = work[_PASSED], work[_TIE]
    for i in range(len(starts) - 1):
        first, last = np.uintp(starts[i]), np.uintp(starts[i + 1])
        weight = f32(0)
        for j in range(first, last):
            weight += passed[j]
        tie = variance / (f32(1) + variance * weight)
        for j in range(first, last):
            ties[j] = tie


@kernel
def _subject_effects(starts: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    pulled, ties = work[_PULLED], work[_TIE]
    for i in range(len(starts) - 1):
        first, last = np.uintp(starts[i]), np.uintp(starts[i + 1])
        pull = f32(0)
        for j in range(first, last):
            pull += pulled[j]
        for j in range(first, last):
            out[j] = ties[j] * pull


@kernel
def _move_sds(sd: np.ndarray, lower: float, work: np.ndarray, out: np.ndarray) -> None:
    """Move each SD toward the linear model's, and let the residual anticipate the move."""
    residual, second, third = work[RESIDUAL], work[_SECOND], work[_THIRD]
    shrink, ties = work[_SHRINK], work[_TIE]
    for j in range(len(sd)):
        variance = shrink[j] * (lower + shrink[j] * ties[j])
        # A wider posterior raises the weight, which narrows it: undamped, the two oscillate.
        feedback = f32(0.5) * variance * variance * (third[j] if third[j] > 0 else f32(0))
        out[j] = sd[j] + (np.sqrt(variance) - sd[j]) / (f32(1) + feedback)
    for j in range(len(sd)):
        widening = f32(0.5) * (out[j] * out[j] - sd[j] * sd[j])
        residual[j] -= second[j] * (widening if widening > f32(-1) else f32(-1))


@kernel
def update(
    design: np.ndarray,
    starts: np.ndarray,
    nested: bool,
    level: float,
    state: np.ndarray,
    work: np.ndarray,
    information: np.ndarray,
    refresh: bool,
    out: np.ndarray,
) -> None:
    """Write the next state to ``out``, given `expectations` in ``work``.

    The fixed effects' ``information`` changes slowly, and is recomputed only on ``refresh``.
    """
    n_terms, n = design.shape
    shared, new_shared, effects = state[2 * n :], out[2 * n :], out[:n]
    fixed, shrink, passed, pulled = work[_SPARE], work[_SHRINK], work[_PASSED], work[_PULLED]
    _eliminate_curves(design, state, shared, work)
    _score_variances(starts, nested, shared, work, out)
    for t in range(n_terms):
        new_shared[t] = shared[t]
    upper, lower = out[-2], out[-1]
    _eliminate_curves(design, state, new_shared, work)
    _eliminate_subjects(starts, upper, work)
    _move_sds(state[n : 2 * n], lower, work, out[n : 2 * n])
    if refresh:
        _fixed_information(design, starts, work, information)

    _eliminate_curves(design, state, new_shared, work)
    _subject_effects(starts, work, effects)
    counts = work[COUNT]
    for j in range(n):
        pulled[j] = (pulled[j] - passed[j] * effects[j]) * counts[j]
    step = np.empty(n_terms)
    for t in range(n_terms):
        step[t] = dot(design[t], pulled) - (shared[t] - level * (t == 0)) / FIXED_PRIOR_SD**2
    solve_positive(information.copy(), step, n_terms)
    for t in range(n_terms):
        new_shared[t] += min(max(step[t], -2.0), 2.0)

    _eliminate_curves(design, state, new_shared, work)
    _subject_effects(starts, work, effects)
    for j in range(n):
        move = fixed[j] + shrink[j] * effects[j] + lower * pulled[j] - state[j]
        effects[j] = state[j] + move / np.sqrt(f32(1) + f32(0.25) * move * move)
