"""What one core can do at best, and how close the phases of assembly come."""

import math
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

import dolfinx_fraclap as fl
import harness
from dolfinx_fraclap._integrals import close, summation
from dolfinx_fraclap._simd.jit import kernel
from dolfinx_fraclap._simd.packs import LANES, full, load, store
from dolfinx_fraclap._simd.power import exp2_minus, log2
from dolfinx_fraclap._support.arrays import Floats


@kernel
def _sum(values: Floats, result: Floats) -> None:
    total = full(0.0)
    for at in range(0, len(values), LANES):
        total += load(values, at)
    store(result, 0, total)


@kernel
def _our_powers(values: Floats, exponent: float, result: Floats) -> None:
    for at in range(0, len(values), LANES):
        store(result, at, exp2_minus(exponent * log2(load(values, at)), 0.0))


@kernel
def _libm_powers(values: Floats, exponent: float, result: Floats) -> None:
    for at in range(len(values)):
        result[at] = math.pow(values[at], exponent)


def _best_seconds(function: Callable[..., None], *arguments: Any) -> float:
    return min(timeit.repeat(lambda: function(*arguments), number=1, repeat=30))


def bandwidth() -> float:
    """Bytes read a second from far beyond the caches."""
    large = np.ones(2**26)
    return large.nbytes / _best_seconds(_sum, large, np.empty(LANES))


def measure() -> dict[str, Any]:
    """The bandwidth, and powers a second within the caches."""
    small = np.linspace(0.1, 2, 2**14)
    return {
        "bandwidth": bandwidth(),
        "powers": len(small) / _best_seconds(_our_powers, small, -1.75, small.copy()),
        "libm": len(small) / _best_seconds(_libm_powers, small, -1.75, small.copy()),
    }


def phases(kind: str, h: float, tol: float) -> dict[str, Any]:
    """The seconds of a whole assembly, and the seconds and the entries of its two kernels."""
    harness.warm_up(kind)
    V, tallies = harness.space("disk", h), {"series": [0.0, 0], "quadrature": [0.0, 0]}

    def counted(
        function: Callable[..., None], tally: list[float], result: int
    ) -> Callable[..., None]:
        def call(*arguments: Any) -> None:
            start = time.perf_counter()
            function(*arguments)
            tally[0] += time.perf_counter() - start
            tally[1] += arguments[result].size

        return call

    summation._fill_block = counted(summation._fill_block, tallies["series"], -1)
    close._sum_over_facets = counted(close._sum_over_facets, tallies["quadrature"], -2)
    _, seconds = harness.timed(lambda: fl.FractionalLaplacian(V, 0.75, kind=kind, tol=tol))
    return {"seconds": seconds, "kernels": tallies}


def machine() -> None:
    """One core's limits, and the time of an entry in units of one power"""
    limits = harness.run(measure)
    print(
        f"{limits['bandwidth'] / 1e9:.1f} GB/s; {limits['powers'] / 1e6:.0f} million powers a "
        f"second, against {limits['libm'] / 1e6:.0f} million with libm"
    )
    for kind, h in (("dense", 0.025), ("h2", 0.0125)):
        result = harness.run(phases, kind, h, 1e-5)
        for name, (seconds, entries) in result["kernels"].items():
            print(
                f"{kind}, {name}: {seconds / result['seconds']:.0%} of {result['seconds']:.2f} s, "
                f"{entries:.3g} entries, each in the time of "
                f"{seconds / entries * limits['powers']:.1f} powers"
            )


if __name__ == "__main__":
    harness.main(machine)
