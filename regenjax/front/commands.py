"""What each command does."""

import contextlib
import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import regenjax as rj
from regenjax import _checks
from regenjax._display import table
from regenjax._law_report import default_times, law_report
from regenjax.estimators.reading import check_method
from regenjax.front import figures, report
from regenjax.front.cli import SAMPLERS
from regenjax.front.outputs import Output, law_csv, of_result, of_study
from regenjax.io import archive
from regenjax.io.source import is_label_file
from regenjax.models.rebased import base_of


def run(arguments: Namespace) -> None:
    """Check what can be checked, run the command, print its findings and write its files."""
    paths = {
        name: path for name in ("plot", "save", "csv") if (path := getattr(arguments, name, None))
    }
    _check_outputs(paths, arguments)
    figures.check(arguments.plot)
    archive.refuse_table_name(paths.get("save", ""))
    _checks.real("--at", getattr(arguments, "at", []))
    _checks.probabilities("--quantile", getattr(arguments, "quantile", []))
    _checks.probability("--level", getattr(arguments, "level", 0.95))
    with _libraries_print_to_stderr():
        output = COMMANDS[arguments.command](arguments)
    if jax.process_index() == 0:
        warnings = [f"\nWarning: {warning}" for warning in output.facts.get("warnings", [])]
        print(
            report.as_json(output.facts) if arguments.json else "\n".join([output.text, *warnings]),
            flush=True,
        )
        for name, path in paths.items():
            output.files[name](path)


def _check_outputs(paths: dict[str, str], arguments: Namespace) -> None:
    inputs = ["model_file", "file", "labels", "truth", "checkpoint"]
    if arguments.command != "tune":  # which may improve a sampler in place
        inputs.append("sampler")
    taken = {Path(path).resolve() for name in inputs if (path := getattr(arguments, name, None))}
    for name, path in paths.items():
        if Path(path).is_dir() or not os.access(Path(path).parent, os.W_OK):
            raise ValueError(f"Cannot write --{name} {path}. Name a file in a folder that exists.")
        if Path(path).resolve() in taken or is_label_file(path):
            raise ValueError(
                f"--{name} {path} could overwrite a file that the command reads or writes. Name another."
            )
        taken.add(Path(path).resolve())


@contextlib.contextmanager
def _libraries_print_to_stderr() -> Iterator[None]:
    """Gloo and Storm write to standard output from C++, which would spoil the JSON."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


def _model(arguments: Namespace) -> Any:
    names, targets = ("time", "labels", "start", "constants", "encoding"), arguments.target
    target = targets[0] if targets and len(targets) == 1 else targets
    return rj.load(
        arguments.model_file, target, **{name: getattr(arguments, name) for name in names}
    )


def _regeneration(arguments: Namespace, model: Any) -> Any:
    if (text := arguments.regeneration) is None or isinstance(base_of(model), rj.models.Chain):
        return text
    try:
        return np.reshape([int(part) for part in text.split(",")], np.shape(model.initial_state()))
    except ValueError:
        raise ValueError(
            f"--regeneration {text} is not a state of this model, in whole numbers with commas."
        ) from None


def _sampler(arguments: Namespace) -> Any:
    name, bias = arguments.sampler, arguments.bias
    if bias is not None and not (name or "").endswith("failure-biasing"):
        raise ValueError(
            "--bias goes with --sampler balanced-failure-biasing or simple-failure-biasing."
        )
    if name is None:
        return None
    if name not in SAMPLERS and os.path.exists(name):
        return rj.load_sampler(name)
    kind = getattr(rj.samplers, SAMPLERS[_checks.choice("sampler or file", name, SAMPLERS)])
    return kind() if bias is None else kind(bias)


def _run_options(arguments: Namespace, model: Any) -> dict[str, Any]:
    options = {
        name: getattr(arguments, name)
        for name in ("seed", "crude_fraction", "conditional", "max_steps")
    }
    return options | {
        "sampler": _sampler(arguments),
        "regeneration": _regeneration(arguments, model),
    }


def _estimate(arguments: Namespace) -> Output:
    method, model = check_method(arguments.method, "bootstrap", "empirical"), _model(arguments)
    budgets = {name: getattr(arguments, name) for name in ("cycles", "seconds", "relative_error")}
    result = rj.estimate(model, **budgets, **_run_options(arguments, model))
    return of_result(result, arguments.at, arguments.quantile, method=method, level=arguments.level)


def _show(arguments: Namespace) -> Output:
    if archive.kind_of(arguments.file) != "study":
        result = rj.Result.load(arguments.file)
        options = {"method": arguments.method, "level": arguments.level}
        return of_result(result, arguments.at, arguments.quantile, **options)
    if (
        arguments.at
        or arguments.quantile
        or (arguments.method, arguments.level) != ("renewal", 0.95)
    ):
        raise ValueError(
            "A study holds only what it was asked when it ran. Leave out --at, --quantile, "
            "--method and --level."
        )
    return of_study(rj.Study.load(arguments.file))


def _solve(arguments: Namespace) -> Output:
    model = _model(arguments)
    law = rj.solve(model, regeneration=_regeneration(arguments, model))
    facts = {"model": repr(model), "states": law.states, "hit_probability": law.hit_probability()}
    facts |= law_report(law, arguments.at, arguments.quantile, model.time == "discrete")
    text = (
        f"Model    {model!r}\nStates   {law.states:,} before the target; a cycle hits it with "
        f"probability {law.hit_probability():.8g}\n\n{report.law_table(facts)}"
    )
    files = {
        "plot": lambda path: figures.law(path, law, repr(model), arguments.at),
        "csv": law_csv(facts),
    }
    return Output(facts, text, files)


def _join_other_processes(arguments: Namespace) -> None:
    by_address = (arguments.coordinator, arguments.processes, arguments.process_id)
    given = [x is not None for x in by_address]
    if not arguments.distributed and any(given) != all(given):
        raise ValueError("Give --coordinator, --processes and --process-id together.")
    if arguments.distributed or any(given):
        try:
            jax.distributed.initialize(*by_address)
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"Cannot join the other processes: {error} Start this under SLURM or MPI, or give "
                "--coordinator, --processes and --process-id."
            ) from None


def _study(arguments: Namespace) -> Output:
    _join_other_processes(arguments)
    model, truth, times = _model(arguments), None, arguments.at
    if arguments.truth is not None:
        try:
            truth = dict(json.loads(Path(arguments.truth).read_bytes()))
        except (ValueError, TypeError):
            raise ValueError(
                f'{arguments.truth} must be a JSON object, such as {{"mean": 290.3}}.'
            ) from None
    elif not times and not set(arguments.method or ["any"]) & {"classical", "split"}:
        times = default_times(rj.solve(model).mean(), model.time == "discrete")
    options = {name: getattr(arguments, name) for name in ("level", "coverage", "checkpoint")}
    options |= {"quantiles": arguments.quantile, "truth": truth, **_run_options(arguments, model)}
    cycles = 10_000 if arguments.cycles is None else arguments.cycles
    found = rj.study(model, arguments.replications, cycles, times, arguments.method, **options)
    return of_study(found)


def _tune(arguments: Namespace) -> Output:
    options = {"objective": arguments.objective, "steps": arguments.steps}
    model = _model(arguments)
    options["regeneration"] = _regeneration(arguments, model)
    found = rj.tune(model, _sampler(arguments), arguments.seed, **options)
    names = (
        "objective",
        "relative_variance",
        "initial_relative_variance",
        "seconds",
        "history",
        "warnings",
    )
    facts = {"sampler": repr(found.sampler)} | {name: getattr(found, name) for name in names}
    title, rows, _ = found._summary()
    hint = "" if arguments.save else "\n\nTo keep the sampler, add --save FILE."
    files = {"plot": lambda path: figures.tuning(path, found), "save": found.save}
    return Output(facts, f"{title}\n\n{table(rows)}{hint}", files)


def _reproduce(arguments: Namespace) -> Output:
    from regenjax.front.papers.reproduce import EXPERIMENTS

    name = _checks.choice("table or figure", arguments.name, EXPERIMENTS)
    if arguments.plot and "table" in name:
        raise ValueError(f"{name} is a table. --plot goes with the figures.")
    found = EXPERIMENTS[name](arguments.full, _checks.whole("--seed", arguments.seed, least=0))

    def plot(path: str) -> None:
        first = found.panels[0]
        return (
            figures.study(path, first)
            if isinstance(first, rj.Study)
            else figures.laws(path, found.panels)
        )

    facts = {
        "name": name,
        "full": arguments.full,
        "title": found.title,
        "rows": found.rows,
        "warnings": found.warnings,
    }
    return Output(
        facts, f"{name}. {found.title}\n\n{report.rows_table(found.rows)}", {"plot": plot}
    )


COMMANDS = {
    "estimate": _estimate,
    "solve": _solve,
    "study": _study,
    "tune": _tune,
    "show": _show,
    "reproduce": _reproduce,
}
