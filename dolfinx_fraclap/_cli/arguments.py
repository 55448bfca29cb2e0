"""The command line's grammar and help."""

import argparse
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from dolfinx_fraclap import __version__
from dolfinx_fraclap._cli.formulas import FUNCTIONS, parse_number
from dolfinx_fraclap._cli.probes import parse_point
from dolfinx_fraclap._matrices.storage import KINDS
from dolfinx_fraclap._operators.integral import EXTERIORS
from dolfinx_fraclap._time.convolution import SCHEMES

DOMAINS = ("interval", "disk", "square", "lshape", "ball")

_NUMBER_OPTIONS = (
    "--h",
    "--grading",
    "--error",
    "--s",
    "--tol",
    "--tempering",
    "--horizon",
    "--diffusivity",
    "--alpha",
    "--dt",
    "--t-end",
    "--rtol",
)
_FORMULA_OPTIONS = (
    "--f",
    "--u0",
    "--du0",
    "--reaction",
    "--lower",
    "--upper",
    "--times",
    "--probe",
    *_NUMBER_OPTIONS,
)
# The options that the summary of an older run lacks, with the values that it had.
LATER_DEFAULTS = {
    "operator": "integral",
    "boundary": "dirichlet",
    "tempering": 0.0,
    "exterior": "zero",
    "rtol": 1e-4,
}

_DESCRIPTION = """\
Fractional diffusion and waves, D_t^alpha u + (-Laplace)^s u = f, with the Caputo derivative and the
integral, spectral or ordinary Laplacian. It runs under mpirun too."""
_EXAMPLES = """\
examples:
  fraclap solve disk --h 0.05 --s 0.5 --alpha 0.8 --u0 "r < 0.3" --dt 0.01 --t-end 1 --probe 0,0
  fraclap poisson part.msh --layers 5 --s 0.75 --f 1 --out run
  fraclap eigen lshape --h 0.05 --s 0.5 -k 6 --out run"""
_FORMULAS = textwrap.fill(
    "A formula holds numbers, x, y, z, r (the distance from the origin), pi, e, + - * / % and ^ "
    "for powers, comparisons (worth 1 or 0), and, or, not, and the functions "
    f"{', '.join(FUNCTIONS)}. A real number may be a formula too, such as 1/100.",
    width=98,
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """The options. Raises ValueError for bad ones, and SystemExit after printing help."""
    parser = _Parser(prog="fraclap", description=_DESCRIPTION, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"fraclap {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=epilog)

    solve = command("solve", "Step D_t^alpha u + k (-Laplace)^s u = f through time.", _FORMULAS)
    poisson = command("poisson", "Solve k (-Laplace)^s u = f.", _FORMULAS)
    eigen = command("eigen", "Find the smallest eigenvalues of (-Laplace)^s, and their modes.")
    command("info", "Print the versions and the number of ranks, and run a quick self-check.")
    for each in (solve, poisson, eigen):
        _add_shared(each)
    for each, default, variables in ((solve, "0", "space and t"), (poisson, "1", "space")):
        add = each.add_argument
        add("--f", default=default, help=f"the source, a formula in {variables} ({default})")
        add("--diffusivity", default=1.0, metavar="K", help="the factor k (1)")
        add("--reaction", help=f"a term for the left side, a formula in u and {variables}")
        add("--lower", help=f"a bound that u may not fall below, a formula in {variables}")
        add("--upper", help="likewise from above")
    eigen.add_argument("-k", type=int, default=6, help="how many (6)")
    _add_time(solve)
    options = parser.parse_args(_with_formulas_attached(words))
    for option in _NUMBER_OPTIONS:
        name = option.removeprefix("--").replace("-", "_")
        text = getattr(options, name, None)
        if isinstance(text, str) and (option, text) != ("--dt", "auto"):
            setattr(options, name, parse_number(option, text))
    if getattr(options, "probe", None):
        options.probe = list(map(parse_point, options.probe))
    if options.command == "solve":
        if options.times is not None:
            options.times = sorted({parse_number("--times", x) for x in options.times.split(",")})
            options.t_end = options.times[-1] if options.t_end is None else options.t_end
        if options.t_end is None:
            solve.error("the following arguments are required: --t-end or --times")
    return options


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("mesh", help=f"a mesh or CAD file, or one of {', '.join(DOMAINS)}")
    add("--h", help="the cell size of a built-in mesh, or for a STEP, IGES or BREP file")
    add("--grading", help="how it shrinks to the boundary: 1 is uniform, 2 is usual")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--layers", type=int, metavar="N", help="thin layers along the boundary: 5 is usual")
    either("--error", metavar="E", help="refine and add layers up to this relative L2 error")
    add("--s", required=True, help="the order in space, 0 < s <= 1")
    add(
        "--operator", choices=("integral", "spectral"), help="which fractional Laplacian (integral)"
    )
    add("--boundary", choices=("dirichlet", "neumann"), help="for the spectral one (dirichlet)")
    add("--tempering", metavar="RATE", help="damps the integral one's kernel by exp(-RATE r) (0)")
    add("--horizon", help="the distance at which that kernel ends (none)")
    add("--exterior", choices=EXTERIORS, help="u = 0 outside, or nothing flows out (zero)")
    parser.set_defaults(**{name: LATER_DEFAULTS[name] for name in LATER_DEFAULTS.keys() - {"rtol"}})
    add("--kind", choices=KINDS, default="auto", help="the matrix (auto)")
    add("--tol", default=1e-6, help="its relative error in solutions (1e-6)")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, default=Path("run"), metavar="FOLDER", help="where to write (run)")
    add(
        "--probe",
        action="append",
        metavar="X,Y",
        help="write u at this point to probes.csv, with its integral and norm; repeat it for more",
    )
    add("--overwrite", action="store_true", help="replace an earlier run in that folder")
    add("--quiet", action="store_true", help="print warnings and errors only")


def _add_time(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("time").add_argument
    add("--alpha", required=True, help="the order in time, 0 < alpha <= 2")
    add("--dt", required=True, help="the time step, or auto")
    add("--rtol", default=LATER_DEFAULTS["rtol"], help="the relative error of --dt auto (1e-4)")
    add("--t-end", metavar="T", help="the end, a whole number of steps (the last of --times)")
    add("--times", metavar="T,T,...", help="write these times, and not every step")
    add("--u0", default="0", help="the initial value, a formula (0)")
    add("--du0", help="the initial velocity for alpha > 1, a formula (0)")
    add("--scheme", choices=tuple(SCHEMES), default="bdf2", help="of order 1 to 4 (bdf2)")
    add("--every", type=int, default=1, metavar="N", help="write every N-th step, and the last (1)")
    add(
        "--checkpoint-every",
        type=int,
        metavar="N",
        help="save every N-th step (every ten minutes); a signal, an error and the end save too",
    )
    add("--resume", action="store_true", help="continue the run in --out, up to --t-end")


def _with_formulas_attached(words: Sequence[str]) -> list[str]:
    """argparse would take the formula in ``--f -x`` for an option."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _FORMULA_OPTIONS and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
