"""A result or a study as the commands give it: as data, as text, and in files."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

import regenjax as rj
from regenjax.analysis.survey import Survey
from regenjax.basics.display import as_text, described
from regenjax.basics.laws.report import (
    Report,
    entries,
    law_report,
    law_rows,
    long_run_report,
    long_run_rows,
)
from regenjax.calls.estimate.result import report_of, work_in_words
from regenjax.calls.solve import law as exact
from regenjax.calls.solve.long_run import ExactLongRun
from regenjax.calls.study.record import progress_note, score_rows
from regenjax.calls.study.sweep_record import sweep_rows, unfinished_note
from regenjax.cli import figures, report
from regenjax.io.store import export

SCORES = ("at", "truth", "bias", "bias_stderr", "mse", "mse_stderr", "coverage")
"""The columns of a study's table that are printed."""
QUICK_STATES = 3000
"""The most states for which a picture of an estimate also gets the exact curve. A round number."""


class Output(NamedTuple):
    """What a command found."""

    facts: Report
    """What `--json` prints."""
    text: str
    """What is printed otherwise."""
    files: Mapping[str, Callable[[str], None]]
    """For each option that names a file, how to write it."""
    status: int = 0
    """The exit status."""


def law_csv(facts: Report) -> Callable[[str], None]:
    """Return a function that writes the table of a `law_report` to a path."""
    return lambda path: export.write_csv(path, law_rows(facts))


def _if_quick(model: Any) -> rj.ExactLaw | None:
    """Return the exact law, if the chain is small enough for its curve to cost little."""
    if isinstance(model, str):  # a loaded result may have only a description
        return None
    with jax.enable_x64(True):
        listing = Survey.of(model).listing
    if listing is None or listing.size > QUICK_STATES:
        return None
    return rj.solve(model)


def of_result(
    result: rj.Result,
    times: list[float],
    levels: list[float],
    *,
    method: str,
    level: float,
    given_reached: bool,
) -> Output:
    """Return the output for an estimate at these times and probabilities, at confidence `level`."""
    model = described(result.model)
    sampler = described(result.sampler)
    facts: Report = {
        "model": model,
        "sampler": sampler,
        "choice": result.choice,
        "method": method,
        "level": level,
        "cycles": result.cycles,
        "crude_fraction": result.crude_fraction,
        "seed": result.seed,
        "horizon": result.horizon,
    }
    facts |= report_of(
        result, times, levels, method=method, level=level, given_reached=given_reached
    )
    work = work_in_words(result)
    if result.crude is not None:
        work += f", {result.crude_fraction:.0%} of them crude"
    text = (
        f"Model    {model}\n"
        f"Sampler  {sampler}: {result.choice}\n"
        f"Run      {work}; seed {result.seed}; {method} estimator\n\n"
        f"{report.law_table(facts)}"
    )

    def plot(path: str) -> None:
        figures.law(
            path,
            result,
            model,
            times,
            exact=_if_quick(result.model),
            methods=[method],
            level=level,
            given_reached=given_reached,
        )

    files = {"plot": plot, "save": result.save, "csv": law_csv(facts)}
    return Output(facts | {"warnings": result.warnings}, text, files)


def of_law(
    law: rj.ExactLaw, times: list[float], levels: list[float], given_reached: bool, cdf_only: bool
) -> Output:
    """Return the output for an exact law. With `cdf_only`, the chain is never factorised."""
    model = repr(law.model)
    options = {"given_reached": given_reached}
    facts: Report = {"model": model, "states": law.states}
    text = f"Model    {model}\nStates   {law.states:,} before the target"
    never = not cdf_only and not law.reach_probability()
    if never:
        text += ", which cannot be reached: the cdf is 0 at every time"
    if cdf_only or never:
        facts |= {"mean": None, "quantile": [], "cte": []}
        if given_reached:
            facts |= options
        facts |= {name: entries(law, name, "t", times, options) for name in ("cdf", "sf")}
    else:
        facts["hit_probability"] = law.hit_probability()
        discrete = law.model.time == "discrete"
        facts |= law_report(law, times, levels, discrete, exact.may_miss(law), **options)
        text += f"; a cycle hits it with probability {facts['hit_probability']:.8g}"
    files = {
        "plot": lambda path: figures.law(path, law, model, times, **options),
        "csv": law_csv(facts),
    }
    return Output(facts, f"{text}\n\n{report.law_table(facts)}", files)


def of_long_run(found: rj.LongRun | ExactLongRun, **options: float) -> Output:
    """Return the output for exact long-run measures; or for estimates, whose option is `level`."""
    measures = long_run_report(found, **options)
    files = {"csv": lambda path: export.write_csv(path, long_run_rows(measures))}
    facts: Report = {"model": described(found.model)}
    text = f"Model    {facts['model']}\n"
    if isinstance(found, rj.LongRun):
        facts |= {"sampler": described(found.sampler), **options}
        facts |= {
            name: getattr(found, name)
            for name in ("choice", "cycles", "crude_fraction", "seed", "warnings")
        }
        text += f"Sampler  {facts['sampler']}: {found.choice}\n"
        text += f"Run      {found.cycles:,} cycles; seed {found.seed}"
        files["save"] = found.save
    else:
        facts["states"] = found.states
        text = f"{text}States   {found.states:,}"
    return Output(facts | measures, f"{text}\n\n{report.long_run_table(facts | measures)}", files)


def of_sweep(found: rj.Sweep) -> Output:
    """Return the output for a sweep: every score as data, and a summary as text."""
    facts: Report = {
        "models": found.models,
        "cycles": found.cycles,
        "finished": not unfinished_note(found),
    }
    facts |= {"scores": sweep_rows(found), "warnings": found.warnings}
    files = {"plot": lambda path: figures.sweep(path, found), "csv": found.to_csv}
    return Output(facts, as_text(found).replace("to_frame()", "--csv FILE"), files)


def of_study(found: rj.Study) -> Output:
    """Return the output for a study, with every score in both the data and the text."""
    rows = score_rows(found)
    settings = found.settings
    facts = {name: getattr(found, name) for name in ("settings", "replications", "seconds")}
    facts |= {"finished": not progress_note(found)}
    facts |= {"scores": rows, "failures": found.failures, "warnings": found.warnings}
    shown = [{name: row[name] for name in ("quantity", "method", *SCORES)} for row in rows]
    text = (
        f"Model    {settings['model']}\nSampler  {settings['sampler']}\n"
        f"Run      {found.replications:,} replications of {settings['cycles']:,} cycles, in "
        f"{found.seconds:.0f} s{progress_note(found)}\n\n{report.rows_table(shown)}"
    )
    files = {"plot": lambda path: figures.study(path, found), "csv": found.to_csv}
    return Output(facts, text, files)
