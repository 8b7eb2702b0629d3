"""What each command does. Each takes the parsed arguments and returns the text to print."""

from argparse import Namespace
from typing import Any

import regenjax as rj
from regenjax import _checks
from regenjax.estimators.reading import check_method
from regenjax.front import report
from regenjax.front.cli import SAMPLERS


def _model(arguments: Namespace) -> Any:
    return rj.load(arguments.model_file)


def _sampler(arguments: Namespace) -> Any:
    name, bias = arguments.sampler, arguments.bias
    if bias is not None and not (name or "").endswith("failure-biasing"):
        raise ValueError(
            "--bias goes with --sampler balanced-failure-biasing or simple-failure-biasing."
        )
    if name is None:
        return None
    kind = getattr(rj.samplers, SAMPLERS[_checks.choice("sampler", name, SAMPLERS)])
    return kind() if bias is None else kind(bias)


def _run_options(arguments: Namespace) -> dict[str, Any]:
    names = ("seed", "crude_fraction", "conditional", "max_steps")
    return {name: getattr(arguments, name) for name in names} | {"sampler": _sampler(arguments)}


def _check_questions(arguments: Namespace) -> None:
    """Refuse a bad question before the run, and not after."""
    _checks.real("--at", arguments.at)
    _checks.probabilities("--quantile", arguments.quantile)
    _checks.probability("--level", getattr(arguments, "level", 0.95))


def _text(heading: list[str], body: str, warnings: list[str]) -> str:
    notes = ["", *(f"Warning: {warning}" for warning in warnings)] if warnings else []
    return "\n".join([*heading, "", body, *notes])


def estimate(arguments: Namespace) -> str:
    """`regenjax estimate`."""
    _check_questions(arguments)
    options = {
        "method": check_method(arguments.method, "bootstrap", "empirical"),
        "level": arguments.level,
    }
    result = rj.estimate(
        _model(arguments),
        arguments.cycles,
        seconds=arguments.seconds,
        relative_error=arguments.relative_error,
        **_run_options(arguments),
    )
    answers = report.law_report(result, arguments.at, arguments.quantile, **options)
    facts = {
        "model": repr(result.model),
        "sampler": repr(result.sampler),
        "cycles": result.cycles,
        "crude_fraction": result.crude_fraction,
        "seed": result.seed,
        **options,
        **answers,
        "warnings": result.warnings,
    }
    if arguments.json:
        return report.as_json(facts)
    heading = [
        f"Model    {result.model!r}",
        f"Sampler  {result.sampler!r}: {result.choice}",
        f"Run      {result.cycles:,} cycles, {result.crude_fraction:.0%} of them crude; "
        f"seed {result.seed}; {arguments.method} estimator",
    ]
    return _text(heading, report.law_table(facts), result.warnings)


def solve(arguments: Namespace) -> str:
    """`regenjax solve`."""
    _check_questions(arguments)
    law = rj.solve(_model(arguments))
    facts = {"model": repr(law.model), "states": law.states, "p": law.p}
    facts |= report.law_report(law, arguments.at, arguments.quantile)
    if arguments.json:
        return report.as_json(facts)
    heading = [
        f"Model    {law.model!r}",
        f"States   {law.states:,} before the target; a cycle hits it with probability {law.p:.8g}",
    ]
    return _text(heading, report.law_table(facts), [])
