"""Matching equal rows of integers across ranks, with no rank holding them all."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_fraclap._support.arrays import Flags, Indices, distinct_rows
from dolfinx_fraclap._support.exchange import Route, global_offsets


class Census:
    """The sets of vertices that the ranks list, such as edges. Equal sets meet on one rank.

    Attributes:
        numbers: For each listed set, a number that only equal sets share.
        total: The number of distinct sets. They are numbered from 0, rank by rank.
    """

    def __init__(self, comm: MPI.Comm, sets: Indices) -> None:
        sets = sets.astype(np.int64, copy=False)
        self._route = Route(comm, sets.min(axis=1) % comm.size)
        self._firsts, self._labels = distinct_rows(self._route.send(sets))
        offsets = global_offsets(comm, len(self._firsts))
        self.numbers = self._route.answer(offsets[comm.rank] + self._labels)
        self.total = int(offsets[-1])

    def sums(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each listed set, the sum of the values of all that equal it."""
        sums = np.bincount(self._labels, self._route.send(values.astype(float)))
        return self._route.answer(sums[self._labels].astype(float))

    def any(self, flags: Flags) -> Flags:
        """For each listed set, whether one that equals it is flagged."""
        return self.sums(flags) > 0

    def held(self, rows: NDArray[Any]) -> NDArray[Any]:
        """One of these rows for each distinct set that this rank numbers, in their order."""
        return self._route.send(rows)[self._firsts]
