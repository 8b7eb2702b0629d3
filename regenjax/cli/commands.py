"""What each command does."""

import contextlib
import functools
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
from regenjax.basics import valid
from regenjax.basics.display import as_text
from regenjax.basics.laws.report import DEFAULT_MULTIPLES, default_times
from regenjax.calls.study.hosts import stopping_on_sigterm
from regenjax.cli import bench, figures, report
from regenjax.cli.arguments import SAMPLERS
from regenjax.cli.outputs import Output, of_law, of_long_run, of_result, of_study, of_sweep
from regenjax.cli.sweeps import is_number, with_value
from regenjax.estimators.reading import check_method
from regenjax.io.store import archive
from regenjax.io.text.source import is_label_file
from regenjax.models.base import Model
from regenjax.samplers.base import Sampler


def run(arguments: Namespace) -> int:
    """Check the arguments, run the command, print its findings, write its files and return its status."""
    paths = _paths_given(arguments, ["plot", "save", "csv"])
    _check_outputs(paths, arguments)
    figures.check(arguments.plot)
    archive.refuse_table_name(paths.get("save", ""))
    valid.real("--at", getattr(arguments, "at", []))
    valid.probabilities("--quantile", getattr(arguments, "quantile", []))
    valid.probability("--level", getattr(arguments, "level", 0.95))
    with _libraries_print_to_stderr():
        output = COMMANDS[arguments.command](arguments)
    if jax.process_index() == 0:
        text = "\n\nWarning: ".join([output.text, *output.facts.get("warnings", [])])
        try:
            print(report.as_json(output.facts) if arguments.json else text, flush=True)
        finally:  # a closed pipe loses no file
            for name, path in paths.items():
                output.files[name](path)
    return output.status


def _paths_given(arguments: Namespace, names: list[str]) -> dict[str, str]:
    """Return the values of those of these options that the command has, and that were given."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name, None)}


def _check_outputs(paths: dict[str, str], arguments: Namespace) -> None:
    """Refuse a file that cannot be written, or that the command also reads or writes elsewhere."""
    inputs = ["model_file", "file", "labels", "truth", "checkpoint"]
    if arguments.command != "tune":  # which may improve a sampler in place
        inputs.append("sampler")
    taken = {Path(path).resolve() for path in _paths_given(arguments, inputs).values()}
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


def _named(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return these options by name, to pass on as keywords."""
    return {name: getattr(arguments, name) for name in names}


def _start(text: str | None) -> str | dict[str | int, float] | None:
    """Return one state's name; or, from `a:0.9,b:0.1` or `a=0.9,b=0.1`, the chance of each."""
    if text is None or "," not in text:
        return text
    for sign in ":=":
        parts = [part.rpartition(sign) for part in text.split(",")]
        if all(name for name, _, _ in parts):
            with contextlib.suppress(ValueError):
                return {name.strip(): float(chance) for name, _, chance in parts}
    return text


def _model(arguments: Namespace, **changed: Any) -> Any:
    """Load the model file with the command's options, but for those that are `changed`."""
    options = _named(arguments, "time", "labels", "constants", "encoding", "rules", "normalise")
    options["listed"] = None if arguments.listed else False
    for name in ("target", "avoid"):
        given = getattr(arguments, name)
        options[name] = given[0] if given and len(given) == 1 else given
    return rj.load(arguments.model_file, start=_start(arguments.start), **options | changed)


def _swept(arguments: Namespace) -> dict[str | float, Model]:
    """Return the models of a sweep by their values; or the one model, by its file's name."""
    if arguments.sweep is None:
        return {Path(arguments.model_file).name: _model(arguments)}
    name, _, listed = arguments.sweep.partition("=")
    try:
        values = [int(x) if x.strip().isdecimal() else float(x) for x in listed.split(",")]
    except ValueError:
        raise ValueError(
            f"--sweep takes a name and numbers, as failure_rate=0.1,0.01, not {arguments.sweep}."
        ) from None
    load = functools.partial(_model, arguments)
    return {value: with_value(load, arguments.constants, name.strip(), value) for value in values}


def _regeneration(arguments: Namespace, model: Any) -> np.ndarray | str | None:
    """Return the regeneration state that was given: a name for a `Chain`, and otherwise an array."""
    text = arguments.regeneration
    if text is None or isinstance(model, rj.models.Chain):
        return text
    try:
        return np.reshape([int(part) for part in text.split(",")], np.shape(model.initial_state()))
    except ValueError:
        raise ValueError(
            f"--regeneration {text} is not a state of this model, in whole numbers with commas."
        ) from None


def _sampler(arguments: Namespace) -> Sampler | None:
    """Return the sampler that was asked for by its name or its file, if any."""
    name = arguments.sampler
    bias = arguments.bias
    if bias is not None and not (name or "").endswith("failure-biasing"):
        raise ValueError(
            "--bias goes with --sampler balanced-failure-biasing or simple-failure-biasing."
        )
    if name is None:
        return None
    if name not in SAMPLERS and os.path.exists(name):
        return rj.load_sampler(name)
    kind = getattr(rj.samplers, SAMPLERS[valid.choice("sampler or file", name, SAMPLERS)])
    return kind() if bias is None else kind(bias)


def _run_options(arguments: Namespace, model: Model) -> dict[str, Any]:
    """Return the keywords that `rj.estimate`, `rj.long_run` and `rj.study` share."""
    options = _named(arguments, "seed", "crude_fraction", "conditional", "max_steps")
    return dict(options, sampler=_sampler(arguments), regeneration=_regeneration(arguments, model))


def _estimate(arguments: Namespace) -> Output:
    method = check_method(arguments.method, "bootstrap", "empirical")
    model = _model(arguments)
    budgets = _named(arguments, "cycles", "horizon", "seconds", "relative_error")
    horizon = arguments.horizon
    for time in arguments.at:
        if horizon is not None and time > horizon:
            raise ValueError(f"--at {time:g} is beyond --horizon {horizon:g}. Raise that.")
    result = rj.estimate(model, **budgets, **_run_options(arguments, model))
    return of_result(
        result,
        arguments.at,
        arguments.quantile,
        method=method,
        level=arguments.level,
        given_reached=arguments.given_reached,
    )


def _long_run(arguments: Namespace) -> Output:
    if arguments.plot:
        raise ValueError("The long run is three numbers, and has no picture. Leave out --plot.")
    model = _model(arguments)
    budgets = _named(arguments, "cycles", "seconds", "relative_error")
    if not arguments.exact:
        found = rj.long_run(model, **budgets, **_run_options(arguments, model))
        return of_long_run(found, level=arguments.level)
    if arguments.save or arguments.sampler or any(budgets.values()):
        raise ValueError("--exact runs no cycles. Leave out --save, --sampler and the budgets.")
    return of_long_run(rj.solve(model).long_run())


def _show(arguments: Namespace) -> Output:
    kind = archive.kind_of(arguments.file)
    if kind not in ("study", "sweep", "long run"):
        options = _named(arguments, "method", "level", "given_reached")
        result = rj.Result.load(arguments.file)
        return of_result(result, arguments.at, arguments.quantile, **options)
    _refuse_new_questions(arguments, kind)
    if kind == "long run":
        return of_long_run(rj.LongRun.load(arguments.file), level=arguments.level)
    if kind == "study":
        return of_study(rj.Study.load(arguments.file))
    return of_sweep(rj.Sweep.load(arguments.file))


def _refuse_new_questions(arguments: Namespace, kind: str) -> None:
    """Refuse the options of `show` that a saved study, sweep or long run cannot answer."""
    asks_more = (
        arguments.at
        or arguments.quantile
        or arguments.method != "renewal"
        or arguments.given_reached
    )
    if kind == "long run":
        last_option = "--plot"
        asks_more = asks_more or arguments.plot
    else:
        last_option = "--level"
        asks_more = asks_more or arguments.level != 0.95
    if asks_more:
        raise ValueError(
            f"A {kind} holds only what it was asked when it ran. Leave out --at, --quantile, "
            f"--method, --given-reached and {last_option}."
        )


def _solve(arguments: Namespace) -> Output:
    if arguments.cdf_only and (not arguments.at or arguments.quantile or arguments.plot):
        raise ValueError("--cdf-only needs a time, as --at 100, and takes no --quantile or --plot.")
    model = _model(arguments)
    law = rj.solve(model, regeneration=_regeneration(arguments, model))
    return of_law(
        law, arguments.at, arguments.quantile, arguments.given_reached, arguments.cdf_only
    )


def _join_other_processes(arguments: Namespace) -> None:
    """Join the other processes of a distributed study, if the options ask for that."""
    by_address = (arguments.coordinator, arguments.processes, arguments.process_id)
    given = [x is not None for x in by_address]
    if not arguments.distributed and any(given) != all(given):
        raise ValueError("Give --coordinator, --processes and --process-id together.")
    if arguments.distributed or any(given):
        try:
            jax.distributed.initialize(*by_address)
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"Cannot join the other processes: {error} Start this under srun, or Open MPI's mpirun. "
                "Under any other launcher, give --coordinator, --processes and --process-id."
            ) from None


def _study(arguments: Namespace) -> Output:
    _join_other_processes(arguments)
    with stopping_on_sigterm():  # from here on, since joining makes JAX ignore the signal
        return _study_or_sweep(arguments)


def _scores_one_number(arguments: Namespace) -> bool:
    """Say whether the study is of the unavailability, or of a method that gives only a mean."""
    return arguments.unavailability or bool({"classical", "split"} & set(arguments.method or ()))


def _read_truth(path: str) -> dict[Any, Any]:
    try:
        return dict(json.loads(Path(path).read_bytes()))
    except (ValueError, TypeError):
        raise ValueError(f'{path} must be a JSON object, such as {{"mean": 290.3}}.') from None


def _study_or_sweep(arguments: Namespace) -> Output:
    """Run one study; or a sweep, if there are several models or sizes, or the times are in means."""
    models = _swept(arguments)
    model: Any = next(iter(models.values()))
    cycles = arguments.cycles or [10_000]
    is_sweep = arguments.sweep is not None or len(cycles) > 1 or arguments.in_means
    truth = None if arguments.truth is None else _read_truth(arguments.truth)

    times = arguments.at
    in_means = arguments.in_means
    if not times and truth is None:
        if arguments.horizon is not None:
            times = [arguments.horizon]
        elif is_sweep and not _scores_one_number(arguments):
            times = DEFAULT_MULTIPLES
            in_means = True
        elif not _scores_one_number(arguments):
            mean = rj.solve(model).mean(given_reached=True)
            times = default_times(mean, model.time == "discrete")

    options = _named(arguments, "level", "coverage", "checkpoint", "replications", "chunk")
    options |= _named(arguments, "unavailability", "horizon")
    options |= {"quantiles": arguments.quantile, "times": times, "methods": arguments.method}
    options |= _run_options(arguments, model)
    if not is_sweep:
        return of_study(rj.study(model, cycles=cycles[0], truth=truth, **options))
    if truth is not None and arguments.sweep:  # the file has an object for each value
        truth = {float(value): own for value, own in truth.items() if is_number(value)}
    elif truth is not None:
        truth = dict.fromkeys(models, truth)
    return of_sweep(rj.sweep(models, cycles, in_means=in_means, truth=truth, **options))


def _tune(arguments: Namespace) -> Output:
    options = {"objective": arguments.objective, "steps": arguments.steps}
    model = _model(arguments)
    options["regeneration"] = _regeneration(arguments, model)
    found = rj.tune(model, _sampler(arguments), arguments.seed, **options)
    facts = vars(found) | {"sampler": repr(found.sampler)}
    hint = "" if arguments.save else "\n\nTo keep the sampler, add --save FILE."
    files = {"plot": lambda path: figures.tuning(path, found), "save": found.save}
    return Output(facts, as_text(found) + hint, files)


def _reproduce(arguments: Namespace) -> Output:
    from regenjax.cli.papers.reproduce import EXPERIMENTS

    name = valid.choice("table or figure", arguments.name, EXPERIMENTS)
    if arguments.plot and "table" in name:
        raise ValueError(f"{name} is a table. --plot goes with the figures.")
    found = EXPERIMENTS[name](arguments.full, valid.whole("--seed", arguments.seed, least=0))
    facts = {"name": name, "full": arguments.full, "title": found.title, "rows": found.rows}
    text = f"{name}. {found.title}\n\n{report.rows_table(found.rows)}"
    files = {"plot": lambda path: figures.reproduction(path, found.panels)}
    return Output(facts | {"warnings": found.warnings}, text, files)


def _bench(arguments: Namespace) -> Output:
    if arguments.plot:
        raise ValueError("bench draws no picture. Leave out --plot.")
    measured = bench.measure_all(valid.whole("--seed", arguments.seed, least=0))
    rows = [each.row() for each in measured]
    is_right = all(each.is_right for each in measured)
    facts = {"setting": bench.setting(), "jobs": rows, "right": is_right}
    text = f"{bench.setting()}\n\n{report.rows_table(rows)}"
    return Output(facts, text, files={}, status=0 if is_right else 1)


COMMANDS = {
    "estimate": _estimate,
    "solve": _solve,
    "long-run": _long_run,
    "study": _study,
    "tune": _tune,
    "show": _show,
    "reproduce": _reproduce,
    "bench": _bench,
}
