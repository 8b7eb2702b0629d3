"""The command's arguments."""

import argparse
import difflib
from typing import Any

from regenjax.basics.version import __version__

SAMPLERS = {
    "crude": "Crude",
    "rate-swap": "RateSwap",
    "simple-failure-biasing": "SimpleFailureBiasing",
    "balanced-failure-biasing": "BalancedFailureBiasing",
    "zero-variance-approx": "ZeroVarianceApprox",
    "splitting": "Splitting",
}


def _count(text: str) -> int:
    """A whole number, which may be written as 1e6 or 1_000_000."""
    try:
        if (value := float(text)) % 1 == 0:
            return int(text) if text.isdigit() else int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


# A group gives the help of each argument, by its flag and the placeholder of any value.
MODEL = {
    "model_file MODEL_FILE": "a model or chain file, or example:NAME",
    "--target LABEL...": "the target of a chain file; '!up' is a complement; repeat it to add states",
    "--time KIND": "continuous or discrete, if the file does not say (see also --at)",
    "--labels FILE": "the label file, if it is not beside the chain",
    "--start STATE": "the state at time 0, if not the file's; or chances, as ok:0.9,worn:0.1",
    "--avoid LABEL...": "states that end the run with no hit; may be repeated",
    "--constants N=2,p=0.7": "for the PRISM language, JANI and a fault tree's params",
    "--normalise": "divide each row of counts, or of rounded probabilities, by its sum",
    "--no-listed": "compile the PRISM language or JANI, and do not list the states",
    "--rules dorm=0,fdep=once": "for a fault tree, where the dialects differ",
    "--encoding NAME": "of a file that is not UTF-8, such as cp1252",
    "--regeneration STATE": "the state that ends cycles, as 3, 2,0 or a name",
}
CSV = {"--csv FILE": "write the findings as a table"}
GIVEN = {"--given-reached": "for a target that may be missed: the law of the runs that reach it"}
QUESTIONS = {
    "--at T...": "a time for P(T <= t), such as a mission time; may be repeated",
    "--quantile Q...": "a probability for the quantile and the tail expectation (CTE); may be repeated",
} | CSV
SEED = {"--seed K": "the random seed (default: 0)"}
METHOD = {"--method METHOD": "the estimator (default: renewal)"}
LEVEL = {"--level L": "the intervals' confidence (default: 0.95)"}
SAMPLER = {
    "--sampler NAME": f"{', '.join(SAMPLERS)}, or a file from `regenjax tune` (default: chosen for you)",
    "--bias B": "the parameter of failure biasing",
} | SEED
CYCLES = {"--cycles N": "how many cycles (default: until the error is 3%, and 10000 at least)"}
RUN = {
    "--crude-fraction F": "the share of crude cycles (default: from a pilot run)",
    "--no-conditional": "use sampled holding times alone",
    "--max-steps N": "the longest cycle to allow",
} | LEVEL
BUDGETS = {
    "--seconds S": "simulate for this long",
    "--relative-error E": "run until the mean, or the unavailability, is this precise",
    "--save FILE": "write the result, for `regenjax show`",
}
HORIZON = {
    "--horizon T": "give the law up to this time only, as a process that ages or drifts needs"
}
SOLVE = GIVEN | {
    "--cdf-only": "give only the cdf at each --at, which on a large chain is far quicker"
}
STUDY = {
    "--cycles N...": "the cycles behind each estimate (default: 10000); repeat it for a sweep",
    "--replications M": "how many estimates (default: 1000)",
    "--method METHOD...": "an estimator; may be repeated (default: all six)",
    "--unavailability": "score the long-run share of time in the target too",
    "--truth FILE": "JSON with the true mean, cdf, quantile, cte and unavailability (default: solve)",
    "--sweep NAME=V1,V2": "run a study for each of these values of a parameter or constant",
    "--in-means": "take each --at in units of the model's true mean",
    "--chunk N": "the replications that a device runs at once (default: by its memory)",
    "--no-coverage": "skip the intervals, which is faster",
    "--checkpoint FILE": "write progress here, and resume or extend from it",
    "--distributed": "join the other processes of a job under srun or Open MPI's mpirun",
    "--coordinator HOST:PORT": "or join by the address of process 0",
    "--processes N": "with --coordinator: how many there are",
    "--process-id I": "with --coordinator: which this is, from 0",
}
TUNE = {
    "--objective NAME": "variance, cross_entropy or bellman",
    "--steps N": "of the optimiser",
    "--save FILE": "write the sampler, for --sampler FILE",
}
SHOW = {"file FILE": "from --save, or study --checkpoint"} | GIVEN | QUESTIONS | METHOD | LEVEL
REPRODUCE = {
    "name NAME": "2018-table-1 or -2, 2019-table-1 to -3, or 2020-figure-1 to -6",
    "--full": "at the paper's size, which takes up to a few minutes",
} | SEED
EVERYWHERE = {
    "--json": "print one JSON object",
    "--plot FILE": "draw a picture, as .png, .svg or .pdf",
    "--no-cache": "neither use nor keep compiled programs on disk (or set REGENJAX_NO_CACHE=1)",
}
SIMULATION = MODEL | QUESTIONS | SAMPLER | RUN
COMMANDS = {
    "estimate": (
        "estimate the law by simulation",
        SIMULATION | CYCLES | METHOD | BUDGETS | GIVEN | HORIZON,
    ),
    "solve": ("compute the law exactly, for a chain that can be listed", MODEL | QUESTIONS | SOLVE),
    "long-run": (
        "estimate the unavailability, and how often the target is entered",
        MODEL | CSV | SAMPLER | CYCLES | RUN | BUDGETS | {"--exact": "solve, and do not simulate"},
    ),
    "study": ("score the estimators over many replications", SIMULATION | STUDY | HORIZON),
    "tune": ("find a good sampler", MODEL | SAMPLER | TUNE),
    "show": ("report a saved result or study", SHOW),
    "reproduce": ("run a table or figure of the papers again", REPRODUCE),
    "bench": ("time a study, a gradient and splitting on this device, and check each", SEED),
}
TYPES: dict[str, Any] = dict.fromkeys("IKMN", _count) | dict.fromkeys("BEFLQST", float)
"""By placeholder. All others are text, and one that ends in dots may be repeated."""
DEFAULTS: dict[str, Any] = {"--at T...": [], "--quantile Q...": [], "--method METHOD": "renewal"}
DEFAULTS |= {"--seed K": 0, "--level L": 0.95, "--replications M": 1000}


class _Merge(argparse.Action):
    """For `a=1,b=2` in several parts. A name that is given again takes its last value."""

    def __call__(self, parser: Any, space: Any, text: Any, flag: Any = None) -> None:
        names = {pair.partition("=")[0].strip() for pair in text.split(",")}
        earlier = (getattr(space, self.dest) or "").split(",")
        kept = [x for x in earlier if x and x.partition("=")[0].strip() not in names]
        setattr(space, self.dest, ",".join([*kept, text]))


class _OneStart(argparse.Action):
    def __call__(self, parser: Any, space: Any, state: Any, flag: Any = None) -> None:
        if space.start not in (None, state):
            parser.exit(
                2,
                "regenjax: error: --start was given twice. Name one state; or, for a random start, "
                f"give their chances, as --start '{space.start}:0.5,{state}:0.5'.\n",
            )
        space.start = state


class _Parser(argparse.ArgumentParser):
    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:  # type: ignore[override]
        found, rest = self.parse_known_args(args, namespace)
        if rest:
            flags = [x.split()[0] for x in COMMANDS[found.command][1] | EVERYWHERE]
            near = difflib.get_close_matches(rest[0].partition("=")[0], flags, n=1)
            hint = f"Did you mean {near[0]}?" if near else f"See regenjax {found.command} --help."
            if not rest[0].startswith("--"):
                hint = "A flag takes one value: repeat it for more, as in --at 24 --at 8760."
            self.exit(2, f"regenjax: error: unrecognized arguments: {' '.join(rest)}. {hint}\n")
        return found


def _options(argument: str) -> dict[str, Any]:
    flag, _, value = argument.removesuffix("...").partition(" ")
    if flag.startswith("--no-"):
        return {"dest": flag.removeprefix("--no-"), "action": "store_false"}
    if not value:
        return {"action": "store_true"}
    options = {"metavar": value, "type": TYPES.get(value), "default": DEFAULTS.get(argument)}
    action = {"--constants": _Merge, "--rules": _Merge, "--start": _OneStart}.get(flag, "store")
    return options | {"action": "append" if argument.endswith("...") else action}


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = _Parser(
        prog="regenjax",
        description="When will a rare event first happen? The law of that time, with intervals.",
        epilog="Try: regenjax estimate example:hrms",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"regenjax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, arguments) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for argument, text in (arguments | EVERYWHERE).items():
            command.add_argument(
                argument.split()[0], help=text.replace("%", "%%"), **_options(argument)
            )
    return top
