"""The pictures that the commands write with `--plot`."""

import contextlib
import io
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from regenjax import plot
from regenjax.basics import valid
from regenjax.basics.extras import optional
from regenjax.calls.estimate.result import Result, times_to_show
from regenjax.calls.solve.law import ExactLaw
from regenjax.calls.study.record import Study, main_quantity
from regenjax.calls.study.sweep_record import Sweep
from regenjax.io.store.archive import write_atomically
from regenjax.planning.tuning.record import Tuning


def _format_of(path: str) -> str:
    return Path(path).suffix.lower().lstrip(".")


def check(path: str | None) -> None:
    """Fail before the run, and not after it, if the picture cannot be drawn."""
    if path is not None:
        canvas = optional("matplotlib.backend_bases", "notebook").FigureCanvasBase
        valid.choice("picture format", _format_of(path), canvas.get_supported_filetypes())


@contextlib.contextmanager
def _panels(path: str, count: int) -> Iterator[list[plot.Axes]]:
    """Give a row of axes to draw on, and then write the figure."""
    figures = optional("matplotlib.figure", "notebook")
    figure = figures.Figure(figsize=(5.2 * count, 3.8), layout="constrained")
    (row,) = figure.subplots(1, count, squeeze=False)
    yield list(row)
    content = io.BytesIO()
    figure.savefig(content, format=_format_of(path), dpi=110)
    write_atomically(path, content.getvalue())


def law(
    path: str, result: Result | ExactLaw, model: str, asked: list[float], **options: Any
) -> None:
    """Draw the cdf on linear axes; and on log axes that reach the times asked about, and mark them."""
    first, last = times_to_show(result)
    asked = [t for t in asked if 0 < t < np.inf]
    times = np.geomspace(min([first, *np.divide(asked, 3)]), max([last, *asked]), 40)
    with _panels(path, 2) as (linear, log):
        plot.cdf(result, ax=linear, **options)
        plot.cdf(result, times, ax=log, log=True, **options)
        for t in asked:
            log.axvline(t, color="0.4", linewidth=0.7, linestyle=":")
        title = textwrap.shorten(f"Time to the target of {model}", 130, placeholder=" ...")
        log.figure.suptitle(title, fontsize="medium", parse_math=False)


def reproduction(path: str, panels: list[Any]) -> None:
    """Draw a paper's figure: a study, or each result's cdf by several methods beside the exact one."""
    if not isinstance(panels[0], tuple):
        return study(path, panels[0])
    with _panels(path, len(panels)) as axes:
        for ax, (result, exact, methods) in zip(axes, panels, strict=True):
            plot.cdf(result, exact=exact, methods=methods, ax=ax)
            ax.set_title(f"failure rate {result.model.failure_rate:g}", fontsize="medium")


def study(path: str, found: Study) -> None:
    """Draw the bias and the MSE of a study's main quantity."""
    quantity = main_quantity(found)
    with _panels(path, 2) as (left, right):
        plot.bias(found, quantity=quantity, ax=left)
        plot.mse(found, quantity=quantity, ax=right)


def sweep(path: str, found: Sweep) -> None:
    """Draw a sweep's MSE against each thing that was varied."""
    counts = {"cycles": len(found.cycles), "model": len(found.models)}
    varied = [name for name, count in counts.items() if count > 1] or ["cycles"]
    with _panels(path, len(varied)) as axes:
        for ax, against in zip(axes, varied, strict=True):
            plot.sweep(found, against=against, ax=ax)


def tuning(path: str, found: Tuning) -> None:
    """Draw the loss at each step of tuning."""
    with _panels(path, 1) as (ax,):
        plot.tuning(found, ax=ax)
