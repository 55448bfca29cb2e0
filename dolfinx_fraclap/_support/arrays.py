"""Names for the array types, and the index arithmetic that several modules share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse, spatial

Floats = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def offsets_of(counts: ArrayLike) -> Indices:
    """Where each of consecutive runs of these lengths starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def concatenated_ranges(starts: Indices, counts: Indices) -> Indices:
    """``arange(start, start + count)`` for each start and count, joined."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def in_three_dimensions(points: Floats) -> Floats:
    """Pad the last axis with zeros, so that one kernel serves every dimension."""
    padded = np.zeros((*points.shape[:-1], 3))
    padded[..., : points.shape[-1]] = points
    return padded


def other_indices(count: int, indices: Indices) -> Indices:
    """The numbers below `count` that are not among these."""
    others = np.ones(count, dtype=bool)
    others[indices[indices < count]] = False
    return np.flatnonzero(others)


def distinct_rows(vertices: Indices) -> tuple[Indices, Indices]:
    """Where each simplex first appears, in any orientation, and which of those each row is."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    new = np.diff(rows[order], axis=0, prepend=-1).any(axis=1)
    labels = np.empty_like(order)
    labels[order] = np.cumsum(new) - 1
    return order[new], labels


def spatial_order(points: Floats, run: int = 16) -> Indices:
    """An order of the points in which every run of this length or more is compact."""
    return spatial.cKDTree(points, leafsize=run, compact_nodes=False).indices


def lane_order(points: Floats) -> Indices:
    """One in which the lanes of each pack are neighbours, and so need about as many terms."""
    return spatial_order(points, run=4)


def entries_at(matrix: sparse.sparray, rows: Indices, columns: Indices) -> Floats:
    """matrix[rows, columns] as a plain array, which SciPy's is not when it is empty."""
    rows_first = sparse.csr_array(matrix)
    rows_first.sum_duplicates()
    return np.asarray(rows_first[rows, columns]).ravel() if len(rows) else np.empty(0)
