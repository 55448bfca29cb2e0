"""The H² matrix on the unit disk: speed, memory, scaling, and accuracy at large sizes."""

import math
import statistics
from typing import Any

import dolfinx_fraclap as fl
import harness
from harness import WORLD, run, space, timed

# PyNucleus at h = 0.0125 on one core of the machine in docs/performance.md. Not measured here.
RECORDED_PEER = {"seconds": 255.0, "product": 0.031, "bytes": 7800.0}
TOL = 1e-5


def measure(h: float, s: float = 0.75, grading: float = 1.0, kind: str = "h2") -> dict[str, Any]:
    harness.warm_up(kind)
    V = space("disk", h, grading)
    before = harness.resident_bytes()
    harness.reset_peak()
    A, seconds = timed(lambda: fl.FractionalLaplacian(V, s, kind=kind, tol=TOL))
    growth = WORLD.allgather(harness.resident_bytes("VmHWM") - before)
    problem, set_up = timed(lambda: fl.PoissonProblem(A, 1.0, petsc_options={"ksp_rtol": 1e-8}))
    u, solve = timed(problem.solve)
    count = harness.unknowns(A)
    result = {
        "unknowns": count,
        "seconds": seconds,
        "solve": set_up + solve,
        "iterations": problem.solver.getIterationNumber(),
        "product": harness.product_seconds(A),
        "bytes": A.nbytes / count,
        "growth": growth,
        "peak": WORLD.allreduce(harness.resident_bytes("VmHWM")),
        "error": fl.exact.unit_load(2, s).energy_error(A, u),
    }
    if kind == "h2":
        part = A.mat.getPythonContext()
        result["ranks"] = WORLD.allgather(
            (part.nbytes, part.multiplications, 16 * part.ghost_count)
        )
    return result


def solution_errors(domain: str, h: float, s: float) -> list[float]:
    V = space(domain, h)
    loads = [1.0, lambda x: x[0] * x[0] > 0.25, lambda x: (x[0] * 300) % 1 - 0.5]
    operators = (fl.FractionalLaplacian(V, s, kind="h2", tol=tol) for tol in (TOL, TOL / 100))
    loose, tight = ([fl.PoissonProblem(A, f).solve() for f in loads] for A in operators)
    return [harness.distance(u, v) / TOL for u, v in zip(loose, tight, strict=True)]


def size() -> None:
    """One core, s = 0.75: the best of three rounds, and then ten times the unknowns"""
    rounds = [[run(measure, h) for h in (0.0125, 0.00395)] for _ in range(3)]
    small, large = (
        {key: min(result[key] for result in results) for key in results[0]}
        for results in zip(*rounds, strict=True)
    )
    for result in (small, large):
        print(
            f"{result['unknowns']} unknowns: {result['seconds']:.2f} s, product "
            f"{1e3 * result['product']:.1f} ms, {result['bytes']:.0f} bytes an unknown, "
            f"{result['growth'][0] / result['unknowns']:.0f} at the peak"
        )
    print("the peer's recorded figures over ours:")
    print({key: round(value / small[key], 1) for key, value in RECORDED_PEER.items()})
    print(
        "growth:", {key: round(large[key] / small[key], 2) for key in ("unknowns", *RECORDED_PEER)}
    )


def speedup() -> None:
    """Two ranks against one at h = 0.006, and two independent runs side by side as the limit"""
    rounds = []
    for _ in range(2):
        alone, together = run(measure, 0.006), run(measure, 0.006, ranks=2)
        beside = list(map(harness.result_of, [harness.launch(measure, 0.006) for _ in range(2)]))
        rounds.append((alone, together, *beside))
    for key in ("seconds", "product", "solve"):
        one, two, *both = (min(r[key] for r in results) for results in zip(*rounds, strict=True))
        print(f"{key}: {one / two:.2f} times as fast, limit {2 * one / statistics.mean(both):.2f}")


def ranks() -> None:
    """Counts on oversubscribed ranks at h = 0.006: the greatest rank's, and the mean"""
    for count in (1, 2, 4, 8, 16):
        result = run(measure, 0.006, ranks=count)
        columns = [result["growth"], *zip(*result["ranks"], strict=True)]
        names = "peak MB", "held MB", "million multiplications", "MB exchanged"
        cells = (
            f"{name} {max(column) / 1e6:.3g} ({statistics.mean(column) / 1e6:.3g})"
            for name, column in zip(names, columns, strict=True)
        )
        print(f"{count} ranks: {', '.join(cells)}, {result['iterations']} iterations")


def million() -> None:
    """The Poisson problem with f = 1 on two ranks, up to a million unknowns"""
    for s in (0.25, 0.9):
        previous = None
        for h in (0.025, 0.006, 0.0019):
            r = run(measure, h, s, ranks=2)
            rate = math.log(previous[1] / r["error"], previous[0] / h) if previous else math.nan
            print(
                f"s = {s}, {r['unknowns']} unknowns: assembly {r['seconds']:.1f} s, solve "
                f"{r['solve']:.1f} s, {r['iterations']} iterations, {r['peak'] / 1e9:.2f} GB, "
                f"energy error {r['error']:.3e}, rate {rate:.3f}"
            )
            previous = h, r["error"]


def accuracy() -> None:
    """Solution errors over tol at 100,000 unknowns, against a matrix 100 times tighter"""
    for domain, h in (("interval", 2e-5), ("disk", 0.006)):
        for s in (0.1, 0.5, 0.9):
            errors = run(solution_errors, domain, h, s, ranks=2)
            print(f"{domain}, s = {s}, f constant, a step, a saw:", *(f"{e:.3f}" for e in errors))


def crossover() -> None:
    """Assembly and 100 products on one core, which kind="auto" goes by"""
    for h in (0.06, 0.045, 0.035):
        results = {kind: run(measure, h, 0.75, 1.0, kind) for kind in ("dense", "h2")}
        times = {kind: round(r["seconds"] + 100 * r["product"], 2) for kind, r in results.items()}
        print(f"{results['h2']['unknowns']} unknowns: {times}")


if __name__ == "__main__":
    harness.main(crossover, size, speedup, ranks, million, accuracy)
