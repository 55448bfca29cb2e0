"""The near field: pairs of leaves, entry by entry."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_fraclap._arrays import Floats, Indices
from dolfinx_fraclap._entries import Entries
from dolfinx_fraclap._h2.blocks import Blocks, by_first_cluster
from dolfinx_fraclap._h2.layout import Layout, borrow, extended
from dolfinx_fraclap._kernels.moments import RADIUS, VERTEX
from dolfinx_fraclap._kernels.series import series_block
from dolfinx_fraclap._kernels.tiles import TILE, Pairs, Tiles, cut_into_tiles, joined, padded
from dolfinx_fraclap._kernels.tree import Tree
from dolfinx_fraclap._parallel import add_to_owners
from dolfinx_fraclap._threads import in_parallel


class _Panel(NamedTuple):
    """The blocks of one leaf, and the close entries that are still NaN in them.

    Attributes:
        hats: The hats of its rows, then those of its columns.
        sums: The sums of the rows and columns, without the close entries.
        gaps: The flat positions of the close entries in the tiles.
        close: Their two hats.
        adjacent: Whether those may share a cell.
    """

    tiles: Tiles
    hats: Indices
    sums: Floats
    gaps: Indices
    close: Indices
    adjacent: Indices


def near_field(
    entries: Entries, tree: Tree, blocks: Blocks, layout: Layout, dtype: DTypeLike
) -> tuple[Tiles, Pairs, Floats]:
    """The entries off the diagonal, with global columns, and the exact row sums in tree order.

    The entries of hats that share a cell are kept apart, in double precision. They have either
    sign, and on stretched cells their rounding errors would be amplified.
    """
    geometry = entries.geometry
    comm, base = geometry.comm, blocks.offsets[geometry.comm.rank]
    dofs, slots = (
        geometry.first_dof + geometry.interior,
        TILE * layout.start + np.argsort(tree.order),
    )
    leaves = {
        base + number: tree.order[cluster["start"] : cluster["stop"]]
        for number, cluster in enumerate(tree.clusters)
        if cluster["child"] < 0
    }

    def describe(number: int) -> tuple[Floats, Indices, Indices]:
        return entries.table[leaves[number]], dofs[leaves[number]], slots[leaves[number]]

    borrowed = borrow(comm, blocks.offsets, blocks.near[:, 1], describe)
    table, rows = extended(entries.table, [leaf[0] for leaf in borrowed.values()])
    dofs = np.concatenate([dofs, *(leaf[1] for leaf in borrowed.values())])
    slots = np.concatenate([slots, *(leaf[2] for leaf in borrowed.values())])
    leaves.update(zip(borrowed, rows, strict=True))
    vertices, radii = table[:, VERTEX : VERTEX + 3].copy(), table[:, RADIUS].copy()

    def fill(row: tuple[int, list[int]]) -> _Panel:
        own = leaves[row[0]]
        # The last leaf of a rank may not fill its tiles. Repeat a hat there, and zero it below.
        columns = np.concatenate([_filled_up(leaves[number]) for number in row[1]])
        block = series_block(entries.series, table, own, table, columns)
        block[:, np.flatnonzero(columns[1:] == columns[:-1]) + 1] = 0.0
        if row[0] in row[1]:
            at = int(np.argmax(columns == own[0]))
            block[:, at : at + len(own)] = np.tril(block[:, at : at + len(own)])
        first_row = slots[own[0]] // TILE - layout.start
        tiles = cut_into_tiles(block, first_row, np.arange(len(columns) // TILE), 0.0, dtype)

        gaps = np.flatnonzero(np.isnan(tiles.values)).astype(np.int32)
        tile, within = np.divmod(gaps, TILE * TILE)
        i = TILE * np.repeat(np.arange(len(tiles.rows)), tiles.lengths)[tile] + within // TILE
        j = TILE * tiles.columns[tile] + within % TILE
        block[i, j] = 0.0
        close = np.array([own[i], columns[j]], dtype=np.int32)
        spans = vertices[close[0]] - vertices[close[1]]
        adjacent = np.einsum("ij,ij->i", spans, spans) < (1.3 * radii[close].min(axis=0)) ** 2
        return _Panel(
            tiles._replace(columns=slots[columns[::TILE]][tiles.columns] // TILE),
            np.concatenate([own, columns]),
            np.concatenate([block.sum(axis=1), block.sum(axis=0)]),
            gaps,
            close,
            np.flatnonzero(adjacent),
        )

    panels = in_parallel(fill, by_first_cluster(blocks.near), entries.threads)
    first, second = np.hstack([np.empty((2, 0), np.int32), *(panel.close for panel in panels)])
    values = entries.close(dofs, table, first, second)

    sums = np.bincount(first, values, len(dofs))
    sums += np.bincount(second, np.where(first == second, 0.0, values), len(dofs))
    at = 0
    kept_apart: list[Indices] = [np.empty(0, dtype=np.int64)]
    for panel in panels:
        np.add.at(sums, panel.hats, panel.sums)
        flat = panel.tiles.values.reshape(-1)
        flat[panel.gaps] = values[at : at + len(panel.gaps)]
        flat[panel.gaps[panel.adjacent]] = 0.0
        kept_apart.append(at + panel.adjacent)
        at += len(panel.gaps)
    adjacent = np.concatenate(kept_apart)
    adjacent = adjacent[first[adjacent] != second[adjacent]]
    pairs = Pairs(slots[first[adjacent]], slots[second[adjacent]], values[adjacent])
    del first, second, values

    on_slots = add_to_owners(comm, TILE * layout.offsets, [(slots, sums)])
    return joined([panel.tiles for panel in panels], dtype), pairs, on_slots[: len(tree.order)]


def _filled_up(hats: Indices) -> Indices:
    missing = padded(len(hats)) - len(hats)
    return np.append(hats, [hats[-1]] * missing) if missing else hats
