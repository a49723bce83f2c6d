"""The `riemann-symbolic` command: its arguments, its output and its exit codes."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Sequence

from .. import __version__

_SOLVE_EPILOG = """\
A VALUE is a number or a file: Matrix Market, Harwell-Boeing, Rutherford-Boeing, .npy, .npz, .mat, a table
such as CSV, or a tar archive with one of them. FILE:ARRAY picks one array of several.

formats, for bare rows of numbers:
  edges, triplets, edges-from-0, triplets-from-0, table, table-decimal-point, table-decimal-comma

examples:
  riemann-symbolic solve generated/rayleigh.py A=matrix.mtx -o result.npz
  riemann-symbolic solve generated/modes.py K=data.mat:K M=data.mat:M p=5 --json
  riemann-symbolic solve generated/rayleigh.py A=matrix.mtx --find-zero --start guess.npy
  riemann-symbolic solve generated/rayleigh.py A=graph.txt --format A=edges

exit codes:
  0 converged, 1 did not converge, 2 bad arguments or files, 130 interrupted
  The output is also written for 1 and 130, with the best point so far."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    # NAME=VALUE may also follow the options.
    if rest and (options.command != "solve" or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    speaks = True
    try:
        # Imported late, so that --help is quick.
        from . import commands
        from .ranks import launched_ranks

        if options.command == "solve":
            options.data += rest
            ranks = launched_ranks(options.mpi)
            speaks = ranks is None or ranks.rank == 0
        outcome = commands.solve(options, ranks) if options.command == "solve" else commands.generate(options)
    except KeyboardInterrupt:
        return _fail("interrupted", 130, options.json) if speaks else 130
    except (ValueError, OSError, MemoryError) as error:
        return _fail(str(error) or "out of memory", 2, options.json) if speaks else 2
    if not speaks:
        return outcome.code
    text = json.dumps(outcome.record) if options.json else outcome.text
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return outcome.code


def _fail(message: str, code: int, as_json: bool) -> int:
    print(f"riemann-symbolic: error: {message}", file=sys.stderr)
    if as_json:
        print(json.dumps({"success": False, "error": message}))
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="riemann-symbolic",
        description="Newton methods on Riemannian manifolds, from a SymPy expression to fused Numba kernels.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    generate = commands.add_parser(
        "generate",
        help="write a module for each problem that a script defines",
        description="Run a Python script, but not its __main__ block, and export each rs.Problem that it "
        "leaves in a top-level variable. A file that was edited, or not generated, is never overwritten.",
        epilog="example: riemann-symbolic generate problem.py -o generated",
    )
    generate.add_argument("scripts", nargs="+", metavar="script", help="a Python file that defines problems")
    generate.add_argument("-o", "--output", default="generated", metavar="FOLDER", help="default: generated")

    solve = commands.add_parser(
        "solve",
        help="solve a generated module on data from files",
        description="Minimise or maximise a cost, or find a zero of a field.",
        epilog=_SOLVE_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    solve.add_argument("module", help="a file that generate wrote")
    solve.add_argument("data", nargs="*", default=[], metavar="NAME=VALUE", help="parameters and sizes")
    solve.add_argument("-o", "--output", metavar="FILE", help="save the result; replaces only an earlier one")
    solve.add_argument("--format", action="append", metavar="[NAME=]FORMAT", help="see below; repeatable")
    solve.add_argument("--progress", action="store_true", help="show a live line on standard error")
    solve.add_argument("--mpi", action="store_true", help="split the rows over the ranks; mpiexec implies it")
    for command in (generate, solve):
        command.add_argument("--json", action="store_true", help="print one JSON object instead of text")

    add = solve.add_argument_group("solver options").add_argument
    add("--maximize", action="store_true", help="for a cost, find a maximum")
    add("--find-zero", action="store_true", help="for a cost, find a critical point of any kind")
    add("--start", action="append", metavar="[VARIABLE=]FILE", help="a saved result or an array; repeatable")
    add("--seed", type=int, default=0, help="for the random start (default: 0)")
    add("--tol", type=float, help="an absolute bound on the field's norm (default: scales with the problem)")
    add("--max-iterations", type=int, metavar="COUNT", help="limit on Newton steps")
    add("--max-time", type=float, metavar="SECONDS", help="limit on the time")
    add("--retraction", action="append", metavar="[VARIABLE=]NAME", help="repeatable")
    add(
        "--preconditioner",
        metavar="NAME",
        help="auto (default), jacobi, block-jacobi, amg, gamg, direct or none",
    )

    add = solve.add_argument_group("options for finding a zero").add_argument
    add("--method", metavar="NAME", help="auto (default), modified, damped or newton")
    add("--linear-solver", metavar="NAME", help="auto (default), minres, gmres or sylvester")
    add("--theta", type=float, help="the least cosine between Newton's direction and steepest descent")
    add("--sigma", type=float, help="the Armijo constant")
    return parser
