"""One stage of the marginal model: coefficients and their sandwich covariance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmfpca.errors import InputError
from gmfpca.inference.bands import covariance_root
from gmfpca.inference.sandwich import sandwich
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.design import Design
from gmfpca.numerics.groups import Groups, row_slices
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother, Splines
from gmfpca.numerics.workers import Workers
from gmfpca.regression.marginal import equations as gee
from gmfpca.regression.marginal.equations import Block, WorkingCovariance
from gmfpca.regression.marginal.smoothing import LeastSquares, Solution

# Where degrees of freedom are worked out; they change most towards the ends of the index.
_INDEX_PLACES, _GRID_PLACES = 9, 4


class Stage(NamedTuple):
    """The fit under one working covariance."""

    coefficients: np.ndarray  # terms x the index's B-splines x the smoother's coordinates
    working: WorkingCovariance
    solution: Solution  # for standardised covariates, on the axes where penalties are diagonal
    rotation: np.ndarray  # from those axes to the regressors
    equations: LeastSquares
    converged: bool


def _standardising(covariates: np.ndarray, intercept: bool, weight: np.ndarray) -> np.ndarray:
    """Return the matrix that centres (beside an intercept) and scales the covariates.

    The first surface is then that of the average curve, and smoothing does not depend on where
    a covariate has its zero.
    """
    change = np.eye(covariates.shape[1])
    if intercept:
        change[0, 1:] = -np.average(covariates[:, 1:], 0, weight)
    return change / np.sqrt(np.average((covariates @ change) ** 2, 0, weight))


def _typical_value(values: np.ndarray) -> float:
    """Return the mean of the first rows that have data."""
    parts = (values[rows] for rows in row_slices(*values.shape))
    return next(float(np.nanmean(p, dtype=float)) for p in parts if not np.isnan(p).all())


@dataclass(frozen=True)
class SurfaceData:
    """What the two stages share."""

    blocks: list[Block]
    smoother: Smoother
    index_splines: Splines
    standardising: np.ndarray  # terms x terms
    offset: float  # taken off the values, so that sums of squares keep their precision
    design: SampleDesign | None  # of the subjects as the blocks list them

    @classmethod
    def prepare(
        cls,
        values: np.ndarray,
        subject: np.ndarray,
        index: np.ndarray,
        covariates: np.ndarray,
        smoother: Smoother,
        index_splines: Splines,
        workers: Workers,
        design: SampleDesign | None = None,
    ) -> "SurfaceData":
        """Project the curves; ``subject`` holds codes, and an intercept is the first covariate."""
        intercept = bool(np.all(covariates[:, 0] == 1))
        weight = design.effective_weight if design else np.ones(subject.max() + 1)
        standardising = _standardising(covariates, intercept, weight[subject])
        offset = _typical_value(values) if intercept else 0.0
        regressors = (covariates @ standardising)[:, :, None] * index_splines.design(index)[:, None]
        groups, rows = Groups.sorting(subject)
        levels = Design.of_intercepts([groups.codes], len(rows))
        terms = regressors.reshape(len(index), -1)[rows]
        data = Observations(values, None, rows, groups, terms, levels)
        shared = subject, weight, offset, smoother, Banded.of(smoother.design, float)
        blocks = workers.map(gee.reduce, gee.split(data, index), *shared, label="Projecting curves")
        used = [block for block in blocks if len(block.places)]
        design = design and design.select(np.concatenate([block.subjects for block in used]))
        return cls(used, smoother, index_splines, standardising, offset, design)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The coefficients' terms, index size and size."""
        return len(self.standardising), self.index_splines.size, self.smoother.splines.size

    def solve(self, working: WorkingCovariance, workers: Workers, label: str = "GEE") -> Stage:
        """Solve the penalised estimating equations under a working covariance."""
        roughness, axes = np.linalg.eigh(self.index_splines.penalty())
        roughness[: len(axes) - self.index_splines.penalty_rank] = 0
        rotation = np.kron(np.eye(self.shape[0]), axes)
        information, linear, squares = self._normal_equations(working, workers, label)
        n_points = len(self.smoother.design)
        equations = LeastSquares(
            _transform(rotation.T, information),
            (rotation.T @ linear.reshape(len(rotation), -1)).ravel(),
            squares,
            sum(b.weight @ b.curves.groups.sum(n_points - b.curves.n_missing) for b in self.blocks),
            self._penalties(roughness),
        )
        _check_determined(equations)
        solution, converged = equations.choose()
        standard = rotation @ solution.coefficients.reshape(len(rotation), -1)
        coefficients = np.tensordot(self.standardising, standard.reshape(self.shape), axes=1)
        coefficients[0] += self.offset * self.smoother.orthonormal.sum(axis=0)
        return Stage(coefficients, working, solution, rotation, equations, converged)

    def errors(self, stage: Stage, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        """Return a root of all the terms' covariance, and degrees of freedom over each surface.

        They are terms x index size x size x rank, and terms x index values x grid points, both
        evenly spaced.
        """
        rotation, solution, (n_terms, *_) = stage.rotation, stage.solution, self.shape
        standard = (rotation @ solution.coefficients.reshape(len(rotation), -1)).ravel()
        inverse = _transform(rotation, solution.inverse)
        shared = self.smoother, stage.working, standard
        found = sandwich(
            lambda task: workers.map(
                gee.run_on_equations, self.blocks, *shared, task, label="Standard errors"
            ),
            inverse,
            self._contrasts(),
            self.design,
        )
        smoothing = _transform(rotation, stage.equations.smoothing_variance(solution))
        moves = found.influences.reshape(len(found.influences), -1)
        root = covariance_root(moves.T @ moves + inverse @ smoothing @ inverse.T)
        roots = np.tensordot(self.standardising, root.reshape(*self.shape, -1), 1)
        return roots, found.freedom.reshape(n_terms, _INDEX_PLACES, -1)

    def _contrasts(self) -> np.ndarray:
        """Return the weights that give each term's curve at some index values, at some points."""
        basis, (low, high) = self.smoother.orthonormal, self.index_splines.breaks[[0, -1]]
        at = np.linspace(0, len(basis) - 1, _GRID_PLACES).round().astype(int)
        along_index = self.index_splines.design(np.linspace(low, high, _INDEX_PLACES))
        return np.array(
            [np.kron(row, basis[at]) for row in np.kron(self.standardising, along_index)]
        )

    def _normal_equations(
        self, working: WorkingCovariance, workers: Workers, label: str
    ) -> tuple[np.ndarray, np.ndarray, float]:
        total = int(np.prod(self.shape))
        information, linear, squares = np.zeros((total, total)), np.zeros(total), 0.0
        parts = workers.map(gee.normal_equations, self.blocks, self.smoother, working, label=label)
        for block, part in zip(self.blocks, parts, strict=True):
            information[np.ix_(block.places, block.places)] += part[0]
            linear[block.places] += part[1]
            squares += part[2]
        return information, linear, squares

    def _penalties(self, index_roughness: np.ndarray) -> np.ndarray:
        """Return the diagonals of each term's penalties, along the grid and along the index."""
        penalties = np.zeros((self.shape[0], 2, *self.shape))
        for term in range(self.shape[0]):
            penalties[term, 0, term] = self.smoother.roughness
            penalties[term, 1, term] = index_roughness[:, None]
        return penalties.reshape(2 * self.shape[0], -1)


def _transform(change: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return K matrix K' for a symmetric matrix, where K is ``change`` (x) the identity."""
    for _ in range(2):
        matrix = (change @ matrix.reshape(len(change), -1)).reshape(matrix.shape).T
    return matrix


def _check_determined(equations: LeastSquares) -> None:
    """Refuse data that leave some of the unpenalised, bilinear part of a surface unknown."""
    free = np.flatnonzero(~equations.penalties.any(axis=0))
    eigenvalues = np.linalg.eigvalsh(equations.information[np.ix_(free, free)])
    if eigenvalues[0] <= 1e-13 * eigenvalues[-1]:
        raise InputError(
            "The observed cells do not determine the surfaces: each term needs values at two or "
            "more grid points and index values. Remove terms from the formula, or add data."
        )
