"""The variance module, against R's clubSandwich and against simulated t processes."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gmfpca.inference.bands import band_multiplier, scarcity_notes
from gmfpca.inference.sandwich import Equations, influences, sandwich
from gmfpca.numerics.groups import Groups

R = json.loads((Path(__file__).parents[1] / "fixtures/inference/clubsandwich.json").read_text())


def least_squares(design, y, subject):
    groups, inverse = Groups.sorting(subject)[0], np.linalg.inv(design.T @ design)
    residuals = y - design @ inverse @ design.T @ y
    information = groups.sum(design[:, :, None] * design[:, None, :])
    return Equations(groups.sum(design * residuals[:, None]), information), inverse


@pytest.fixture
def regression():
    data = {name: np.array(column) for name, column in R["data"].items()}
    columns = [np.ones(len(data["y"])), *(data[name] for name in ("dose", "age", "five", "two"))]
    return least_squares(np.column_stack(columns), data["y"], data["id"] - 1)


def test_covariance_and_degrees_of_freedom_are_clubsandwichs(regression):
    found = sandwich(*regression, np.eye(5)[:, None])
    scale = np.sqrt(np.outer(np.diag(R["covariance"]), np.diag(R["covariance"])))
    np.testing.assert_allclose(found.covariance / scale, R["covariance"] / scale, atol=0.01)
    np.testing.assert_allclose(found.freedom[:, 0], R["freedom"], rtol=0.02)


def test_blocks_with_their_own_coefficients_give_the_same(regression):
    (scores, information, _), inverse = regression
    blocks = []
    for subjects in np.split(np.arange(24), [5, 22]):
        used = np.flatnonzero(information[subjects].any(axis=(0, 1)))
        own = information[np.ix_(subjects, used, used)]
        blocks.append(Equations(scores[np.ix_(subjects, used)], lambda v, h=own: v @ h, used))
    whole = sandwich(*regression, np.eye(5)[:, None])
    parts = sandwich(lambda task: map(task, blocks), inverse, np.eye(5)[:, None])
    np.testing.assert_allclose(parts.influences, whole.influences, atol=1e-3)
    np.testing.assert_allclose(parts.freedom, whole.freedom, rtol=0.01)


def test_separate_estimates_can_share_a_call(regression):
    (scores, information, _), inverse = regression
    both = Equations(np.array([scores, 3 * scores]), np.array([information, 2 * information]))
    found = influences(both, np.array([inverse, inverse / 2]))
    np.testing.assert_allclose(found[1], 1.5 * influences(*regression))


@pytest.mark.parametrize(("marked", "supported"), [(1, False), (2, False), (5, True)])
def test_a_rare_group_is_noticed_among_thousands(marked, supported):
    subject = np.arange(3000)
    design = np.column_stack([np.ones(3000), subject < marked])
    y = np.random.default_rng(0).normal(size=3000)
    freedom = sandwich(*least_squares(design, y, subject), np.eye(2)[:, None]).freedom[:, 0]
    assert freedom == pytest.approx([3000 - marked, marked - 1], abs=0.05, rel=0.01)
    assert np.isfinite(band_multiplier(np.eye(3), 0.95, True, freedom)).tolist() == [
        True,
        supported,
    ]
    assert len(scarcity_notes(["mean", "rare"], freedom)) == (not supported)


@pytest.mark.parametrize("freedom", [4, 15])
def test_a_joint_band_holds_a_t_process(freedom):
    s = np.linspace(0, 1, 200)
    root = np.column_stack([f(np.pi * k * s) for k in range(1, 7) for f in (np.sin, np.cos)])
    copies = np.random.default_rng(0).normal(size=(4000, 1 + freedom, 12)) @ root.T
    largest = np.max(np.abs(copies[:, 0]) / np.sqrt(np.mean(copies[:, 1:] ** 2, axis=1)), axis=1)
    assert np.mean(largest > band_multiplier(root, 0.95, True, freedom)) == pytest.approx(
        0.05, abs=0.012
    )
    assert band_multiplier(root, 0.95, False, freedom) == pytest.approx(stats.t.ppf(0.975, freedom))
