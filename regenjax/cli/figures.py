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
from regenjax.calls.estimate.result import times_to_show
from regenjax.calls.study.record import main_quantity
from regenjax.io.store.archive import write_atomically


def check(path: str | None) -> None:
    """Fail before the run, and not after it, if the picture cannot be drawn."""
    if path is not None:
        formats = optional(
            "matplotlib.backend_bases", "notebook"
        ).FigureCanvasBase.get_supported_filetypes()
        valid.choice("picture format", Path(path).suffix.lower().lstrip("."), formats)


@contextlib.contextmanager
def _panels(path: str, count: int) -> Iterator[Any]:
    figure = optional("matplotlib.figure", "notebook").Figure(
        figsize=(5.2 * count, 3.8), layout="constrained"
    )
    yield figure.subplots(1, count, squeeze=False)[0]
    content = io.BytesIO()
    figure.savefig(content, format=Path(path).suffix.lower().lstrip("."), dpi=110)
    write_atomically(path, content.getvalue())


def law(path: str, result: Any, model: str, asked: list[float], **options: Any) -> None:
    """The cdf on linear axes; and on log axes that reach the times asked about, which are marked."""
    (first, last) = times_to_show(result)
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
    """A study; or each result's cdf by several methods, against the exact one."""
    if not isinstance(panels[0], tuple):
        return study(path, panels[0])
    with _panels(path, len(panels)) as axes:
        for ax, (result, exact, methods) in zip(axes, panels, strict=True):
            plot.cdf(result, exact=exact, methods=methods, ax=ax)
            ax.set_title(f"failure rate {result.model.failure_rate:g}", fontsize="medium")


def study(path: str, found: Any) -> None:
    """Bias and MSE."""
    quantity = main_quantity(found)
    with _panels(path, 2) as (left, right):
        plot.bias(found, quantity=quantity, ax=left)
        plot.mse(found, quantity=quantity, ax=right)


def sweep(path: str, found: Any) -> None:
    """The MSE against each thing that was varied."""
    varied = [name for name, x in (("cycles", found.cycles), ("model", found.models)) if len(x) > 1]
    with _panels(path, len(varied) or 1) as axes:
        for ax, against in zip(axes, varied or ["cycles"], strict=True):
            plot.sweep(found, against=against, ax=ax)


def tuning(path: str, found: Any) -> None:
    """The history."""
    with _panels(path, 1) as (ax,):
        plot.tuning(found, ax=ax)
