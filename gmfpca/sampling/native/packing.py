"""A block's whitening and functions, laid out as the kernels read them."""

import numpy as np

from gmfpca.numerics.forms import Form
from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.tabulated import Tabulated
from gmfpca.sampling.native.gradient import TABULATED, Functions, Runs, padded
from gmfpca.sampling.native.hmc import Clusters
from gmfpca.sampling.native.whitening import Nodes
from gmfpca.sampling.whitened import Whitening


def _starts(lengths: np.ndarray | list[int]) -> np.ndarray:
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def pack_functions(
    fixed: list[np.ndarray],
    random: list[np.ndarray],
    n_lower: int,
    forms: list[Form],
    n_layers: list[int],
    real: type,
) -> Functions:
    """Join the outcomes' functions; the last ``n_lower`` random ones are the single curves'."""
    widths = [padded(own[:0], real).shape[1] for own in fixed]
    layers = sorted((layer, k) for k, count in enumerate(n_layers) for layer in range(count))
    points, columns = _starts(widths), _starts([widths[k] for _, k in layers])
    cubics = {k: own.cubics() for k, own in enumerate(forms) if isinstance(own, Tabulated)}
    blank = next(iter(cubics.values()), np.empty((0, 2, 5)))
    tables = np.ascontiguousarray([cubics.get(k, blank) for k in range(len(forms))])
    strips = [
        (k, layer, TABULATED if k in cubics else forms[k], points[k], widths[k], column)
        for (layer, k), column in zip(layers, columns, strict=False)
    ]
    upper, lower = zip(*(np.split(own, [len(own) - n_lower]) for own in random), strict=True)
    rows = (np.hstack([padded(own, real) for own in part]) for part in (fixed, upper, lower))
    return Functions._make(
        (np.array(strips, np.int64), *map(np.ascontiguousarray, rows), n_lower, tables)
    )


def _clusters_of(whitening: Whitening, data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return each curve's cluster and each score's; they are all one if a stage links any."""
    layout, of_curve = whitening.layout, data.groups.codes
    levels = zip(layout.design.groupings, layout.sizes, strict=True)
    of_score = np.concatenate([of_curve[groups.first].repeat(size) for groups, size in levels])
    touched = (of_score[np.hstack([stage.own, stage.given])] for stage in whitening.stages)
    apart = all(np.all(own == own[:, :1]) for own in touched)
    return of_curve * apart, of_score * apart


def pack_clusters(whitening: Whitening, data: Observations) -> tuple[Clusters, np.ndarray]:
    """Return the block's constants, and where each score of the layout now stands."""
    layout, stages = whitening.layout, whitening.stages
    of_curve, of_score = _clusters_of(whitening, data)
    order = whitening.order[np.argsort(of_score[whitening.order], kind="stable")]
    moved, first_score = np.argsort(order), _starts(np.bincount(of_score))
    inside = (moved - first_score[of_score]).astype(np.uint32)

    tables, matrices = [], []
    for own, given, gain, root in stages:
        both = [np.pad(m, ((0, 0), (0, -own.shape[1] % 4), (0, 0))) for m in (gain, root)]
        matrices.append(np.hstack([m.reshape(len(own), -1) for m in both]))
        lengths = own.shape[1], given.shape[1], matrices[-1].shape[1]
        tables.append(np.column_stack([own[:, 0], np.tile(lengths, (len(own), 1))]))
    first, size, width, length = np.vstack(tables).T
    columns = inside[first], size, _starts(width)[:-1], width, _starts(length)[:-1]
    nodes = Nodes(
        np.column_stack(columns).astype(np.uintp)[np.argsort(of_score[first], kind="stable")],
        np.concatenate([inside[stage.given].ravel() for stage in stages]),
        np.concatenate([own.ravel() for own in matrices]),
    )

    alike = Grouping.of([of_curve, layout.design.alike.codes], len(data))
    curves, (places, terms) = np.argsort(alike.codes, kind="stable"), layout.weights()
    n_upper = places.shape[1] - layout.sizes[-1]
    own = inside[places[curves, n_upper]] if layout.sizes[-1] else np.zeros(len(data))
    places, terms = (np.ascontiguousarray(a[alike.first, :n_upper]) for a in (places, terms))
    runs = Runs(_starts(alike.sizes), inside[places], terms.astype(float), own.astype(np.int64))

    counts = (np.bincount(own) for own in (of_score[first], of_curve[alike.first]))
    starts = np.column_stack([first_score, *map(_starts, counts)])
    vectors = (
        whitening.centre[order],
        whitening.share[order],
        layout.component[order].astype(np.uint32),
    )
    return Clusters(
        starts, nodes, runs, curves, np.require(data.design, float, ["C", "W"]), *vectors
    ), moved
