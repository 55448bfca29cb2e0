"""Sparse matrices of dense 4 × 4 tiles, and their products.

Tiles may be stored in single precision. Products are always summed in double precision, so the
matrix stays exactly linear and symmetric.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_fraclap._arrays import Floats, Indices
from dolfinx_fraclap._kernels.jit import inline, kernel
from dolfinx_fraclap._kernels.simd import Pack, full, load, loader, shuffler, store

TILE = 4


class Tiles(NamedTuple):
    """Tiles in runs that share a row. Rows and columns count in tiles.

    Attributes:
        rows: The row of each run.
        lengths: The number of tiles in each run.
        columns: The column of each tile.
        values: The tiles.
    """

    rows: Indices
    lengths: Indices
    columns: Indices
    values: NDArray[Any]


def padded(count: int) -> int:
    """The next whole number of tiles, in entries."""
    return count + -count % TILE


def cut_into_tiles(
    panel: Floats, first_row: int, columns: Indices, thresholds: Floats | float, dtype: DTypeLike
) -> Tiles:
    """The tiles of a panel whose norms exceed the threshold of their column, or are NaN."""
    height = padded(len(panel)) // TILE
    lengths = np.zeros(height, dtype=np.int32)
    kept = np.empty(height * len(columns), dtype=np.int32)
    values = np.empty((len(kept), TILE, TILE))
    limits = np.full(len(columns), thresholds**2)
    count = _cut(np.ascontiguousarray(panel), limits, lengths, kept, values)
    rows = np.arange(first_row, first_row + height, dtype=np.int32)
    return Tiles(rows, lengths, columns[kept[:count]], values[:count].astype(dtype))


@kernel
def _cut(panel: Floats, limits: Floats, lengths: Indices, kept: Indices, values: Floats) -> int:
    count = 0
    for row in range(len(lengths)):
        for column in range(len(limits)):
            square = 0.0
            for i in range(TILE):
                for j in range(TILE):
                    inside = TILE * row + i < panel.shape[0] and TILE * column + j < panel.shape[1]
                    value = panel[TILE * row + i, TILE * column + j] if inside else 0.0
                    values[count, i, j] = value
                    square += value * value
            if not square <= limits[column]:
                kept[count] = column
                lengths[row] += 1
                count += 1
    return count


def joined(parts: list[Tiles], dtype: DTypeLike) -> Tiles:
    """The tiles of all the parts, in order."""
    indices = np.empty(0, dtype=np.int32)
    none = Tiles(indices, indices, indices, np.empty((0, TILE, TILE), dtype=dtype))
    rows, lengths, columns, values = map(np.concatenate, zip(none, *parts, strict=True))
    return Tiles(rows, lengths, columns.astype(np.int32), values)


_load_side = loader(TILE)
_as_rows = shuffler([j for _ in range(TILE) for j in range(TILE)])
_as_columns = shuffler([i for i in range(TILE) for _ in range(TILE)])
_transposed = shuffler([TILE * j + i for i in range(TILE) for j in range(TILE)])
_row_0, _row_1, _row_2, _row_3 = (shuffler(range(TILE * i, TILE * (i + 1))) for i in range(TILE))


@inline
def _add_rows(vector: Floats, at: int, tile: Pack) -> None:
    """Add the rows of a tile to four entries of a vector."""
    total = (_load_side(vector, at) + _row_0(tile)) + _row_1(tile) + _row_2(tile) + _row_3(tile)
    store(vector, at, total)


@kernel
def add_symmetric_product(tiles: Tiles, x: Floats, y: Floats) -> None:
    """y += (T + Tᵀ) x, reading each tile once."""
    tile = np.uint64(0)
    for run, row in enumerate(tiles.rows):
        own, sums = _as_columns(_load_side(x, TILE * row)), full(0.0)
        for _ in range(tiles.lengths[run]):
            values, at = load(tiles.values, TILE * TILE * tile), TILE * tiles.columns[tile]
            sums += values * _as_rows(_load_side(x, at))
            _add_rows(y, at, values * own)
            tile += np.uint64(1)
        _add_rows(y, TILE * row, _transposed(sums))


@kernel
def sweep_forwards(tiles: Tiles, x: Floats) -> None:
    """x[rows] += T x[columns], one run after the other."""
    tile = np.uint64(0)
    for run, row in enumerate(tiles.rows):
        sums = full(0.0)
        for _ in range(tiles.lengths[run]):
            others = _as_rows(_load_side(x, TILE * tiles.columns[tile]))
            sums += load(tiles.values, TILE * TILE * tile) * others
            tile += np.uint64(1)
        _add_rows(x, TILE * row, _transposed(sums))


@kernel
def sweep_backwards(tiles: Tiles, y: Floats) -> None:
    """The transpose of `sweep_forwards`."""
    stop = len(tiles.columns)
    for run in range(len(tiles.rows) - 1, -1, -1):
        own = _as_columns(_load_side(y, TILE * tiles.rows[run]))
        for tile in range(stop - tiles.lengths[run], stop):
            _add_rows(y, TILE * tiles.columns[tile], load(tiles.values, TILE * TILE * tile) * own)
        stop -= tiles.lengths[run]


class Pairs(NamedTuple):
    """Single entries of a symmetric matrix, off its diagonal and listed once."""

    first: Indices
    second: Indices
    values: Floats


@kernel
def add_pairs_product(pairs: Pairs, x: Floats, y: Floats) -> None:
    """y += (P + Pᵀ) x."""
    for entry, value in enumerate(pairs.values):
        i, j = np.uint32(pairs.first[entry]), np.uint32(pairs.second[entry])
        y[i] += value * x[j]
        y[j] += value * x[i]
