"""The `regenjax` command: its arguments, and how it ends. JAX is not imported until work begins."""

import argparse
import sys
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


def _count(text: str) -> int:
    """A whole number, which may be written as 1e6 or 1_000_000."""
    try:
        if (value := float(text)) % 1 == 0:
            return int(text) if text.isdigit() else int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model_file", metavar="MODEL_FILE", help="a model file, or example:NAME")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _question_arguments(parser: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"type": float, "action": "append", "default": []}
    parser.add_argument("--at", metavar="T", help="a time for the cdf; may be repeated", **many)
    parser.add_argument(
        "--quantile",
        metavar="Q",
        help="a probability for the quantile and CTE; may be repeated",
        **many,
    )


def _run_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cycles", type=_count, metavar="N", help="how many cycles (default: 10000)")
    add("--seed", type=_count, default=0, metavar="K", help="the random seed (default: 0)")
    add("--sampler", metavar="NAME", help=f"one of {', '.join(SAMPLERS)} (default: chosen for you)")
    add("--bias", type=float, metavar="B", help="the parameter of failure biasing")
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
    add(
        "--level",
        type=float,
        default=0.95,
        metavar="L",
        help="the intervals' confidence (default: 0.95)",
    )


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = argparse.ArgumentParser(
        prog="regenjax",
        description="When will a rare event first happen? The distribution of that time, with intervals.",
        epilog="Try: regenjax estimate example:hrms",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"regenjax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Callable[..., None]) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for add_group in groups:
            add_group(sub)
        return sub

    estimate = command(
        "estimate",
        "estimate the law by simulation",
        _model_arguments,
        _question_arguments,
        _run_arguments,
    )
    estimate.add_argument("--method", default="renewal", help="the estimator (default: renewal)")
    estimate.add_argument("--seconds", type=float, metavar="S", help="simulate for this long")
    estimate.add_argument(
        "--relative-error", type=float, metavar="E", help="run until the mean is this precise"
    )
    command(
        "solve",
        "compute the law exactly, for a chain that can be listed",
        _model_arguments,
        _question_arguments,
    )
    return top


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for bad input, or 130 if interrupted."""
    arguments = parser().parse_args(argv)
    try:
        from regenjax.front import commands

        print(getattr(commands, arguments.command)(arguments))
    except BrokenPipeError:
        return 141
    except (ValueError, OSError) as error:
        print(f"regenjax: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("regenjax: interrupted", file=sys.stderr)
        return 130
    return 0
