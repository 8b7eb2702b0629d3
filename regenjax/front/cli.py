"""The `regenjax` command: its arguments, and how it ends. JAX is not imported until work begins."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from regenjax import __version__

SAMPLERS = {
    "crude": "Crude",
    "rate-swap": "RateSwap",
    "simple-failure-biasing": "SimpleFailureBiasing",
    "balanced-failure-biasing": "BalancedFailureBiasing",
    "zero-variance-approx": "ZeroVarianceApprox",
}
Add = Callable[..., object]


def _count(text: str) -> int:
    """A whole number, which may be written as 1e6 or 1_000_000."""
    try:
        if (value := float(text)) % 1 == 0:
            return int(text) if text.isdigit() else int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _model(add: Add) -> None:
    add("model_file", metavar="MODEL_FILE", help="a model or chain file, or example:NAME")
    add(
        "--target",
        action="append",
        metavar="LABEL",
        help="the target of a chain file; '!up' is a complement; repeat it to add states",
    )
    add(
        "--time",
        metavar="KIND",
        help="continuous or discrete, if the file does not say (see also --at)",
    )
    add("--labels", metavar="FILE", help="the label file, if it is not beside the chain")
    add("--start", metavar="STATE", help="the state at time 0, if not the file's")
    add("--constants", metavar="N=2,p=0.7", help="for the PRISM language and JANI")
    add("--encoding", metavar="NAME", help="of a file that is not UTF-8, such as cp1252")
    add("--regeneration", metavar="STATE", help="the state that ends cycles, as 3, 2,0 or a name")


def _questions(add: Add) -> None:
    add(
        "--at",
        type=float,
        action="append",
        default=[],
        metavar="T",
        help="a time for P(T <= t), such as a mission time; may be repeated",
    )
    add(
        "--quantile",
        type=float,
        action="append",
        default=[],
        metavar="Q",
        help="a probability for the quantile and the tail expectation (CTE); may be repeated",
    )
    add("--csv", metavar="FILE", help="write the findings as a table")


def _sampler(add: Add) -> None:
    add(
        "--sampler",
        metavar="NAME",
        help=f"{', '.join(SAMPLERS)}, or a file from `regenjax tune` (default: chosen for you)",
    )
    add("--bias", type=float, metavar="B", help="the parameter of failure biasing")
    add("--seed", type=_count, default=0, metavar="K", help="the random seed (default: 0)")


def _run(add: Add) -> None:
    add("--cycles", type=_count, metavar="N", help="how many cycles (default: 10000)")
    add(
        "--crude-fraction",
        type=float,
        metavar="F",
        help="the share of crude cycles (default: from a pilot run)",
    )
    add(
        "--no-conditional",
        dest="conditional",
        action="store_false",
        help="use sampled holding times alone",
    )
    add("--max-steps", type=_count, metavar="N", help="the longest cycle to allow")
    _level(add)


def _level(add: Add) -> None:
    add(
        "--level",
        type=float,
        default=0.95,
        metavar="L",
        help="the intervals' confidence (default: 0.95)",
    )


def _method(add: Add) -> None:
    add("--method", default="renewal", help="the estimator (default: renewal)")


def _saved(add: Add) -> None:
    add("file", metavar="FILE", help="from estimate --save, or study --checkpoint")


def _estimate(add: Add) -> None:
    _method(add)
    add("--seconds", type=float, metavar="S", help="simulate for this long")
    add("--relative-error", type=float, metavar="E", help="run until the mean is this precise")
    add("--save", metavar="FILE", help="write the result, for `regenjax show` or rj.Result.load")


def _study(add: Add) -> None:
    add(
        "--replications",
        type=_count,
        default=1000,
        metavar="M",
        help="how many estimates (default: 1000)",
    )
    add("--method", action="append", help="an estimator; may be repeated (default: all six)")
    add(
        "--truth",
        metavar="FILE",
        help="JSON with the true mean, cdf, quantile and cte (default: solve)",
    )
    add(
        "--no-coverage",
        dest="coverage",
        action="store_false",
        help="skip the intervals, which is faster",
    )
    add("--checkpoint", metavar="FILE", help="write progress here, and resume or extend from it")
    add("--distributed", action="store_true", help="join the other processes of a SLURM or MPI job")
    add("--coordinator", metavar="HOST:PORT", help="or join by the address of process 0")
    add("--processes", type=_count, metavar="N", help="with --coordinator: how many there are")
    add("--process-id", type=_count, metavar="I", help="with --coordinator: which this is, from 0")


def _tune(add: Add) -> None:
    add("--objective", metavar="NAME", help="variance, cross_entropy or bellman")
    add("--steps", type=_count, metavar="N", help="of the optimiser")
    add("--save", metavar="FILE", help="write the sampler, for --sampler FILE")


def _reproduce(add: Add) -> None:
    add(
        "name",
        metavar="NAME",
        help="2018-table-1 or -2, 2019-table-1 to -3, or 2020-figure-1 to -6",
    )
    add("--full", action="store_true", help="at the paper's size, which takes up to a few minutes")
    add("--seed", type=_count, default=0, metavar="K", help="the random seed (default: 0)")


def _output(add: Add) -> None:
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", metavar="FILE", help="draw a picture, as .png, .svg or .pdf")


def _cache(add: Add) -> None:
    add(
        "--no-cache",
        dest="cache",
        action="store_false",
        help="neither use nor keep compiled programs on disk (or set REGENJAX_NO_CACHE=1)",
    )


COMMANDS: dict[str, tuple[Any, ...]] = {
    "estimate": ("estimate the law by simulation", _model, _questions, _sampler, _run, _estimate),
    "solve": ("compute the law exactly, for a chain that can be listed", _model, _questions),
    "study": (
        "score the estimators over many replications",
        _model,
        _questions,
        _sampler,
        _run,
        _study,
    ),
    "tune": ("find a good sampler", _model, _sampler, _tune),
    "show": ("report a saved result or study", _saved, _questions, _method, _level),
    "reproduce": ("run a table or figure of the papers again", _reproduce),
}


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = argparse.ArgumentParser(
        prog="regenjax",
        description="When will a rare event first happen? The law of that time, with intervals.",
        epilog="Try: regenjax estimate example:hrms",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"regenjax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, *groups) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for group in (*groups, _output, _cache):
            group(command.add_argument)
    return top


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"regenjax: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for bad input, or 130 if interrupted."""
    arguments = parser().parse_args(argv)
    try:
        from regenjax.front import cache, commands

        with warnings.catch_warnings(), cache.keeping_programs(arguments.cache):
            warnings.showwarning = _show_warning
            commands.run(arguments)
    except BrokenPipeError:
        return 141
    except (ValueError, OSError, ImportError) as error:
        print(f"regenjax: error: {error}", file=sys.stderr)
        if isinstance(error, ConnectionError):  # at exit, JAX would wait for the lost process
            sys.stderr.flush()
            os._exit(2)
        return 2
    except KeyboardInterrupt:
        kept = getattr(arguments, "checkpoint", None)
        print("regenjax: interrupted." + " Run it again to resume." * bool(kept), file=sys.stderr)
        return 130
    return 0
