"""Plots, on matplotlib. Each function takes axes, or makes some, and returns them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.backend import z_score
from regenjax.basics.extras import Rows, optional
from regenjax.calls.estimate.result import Result, times_to_show, weights_of
from regenjax.calls.sensitivity.record import Sensitivity, ranked
from regenjax.calls.solve.law import ExactLaw
from regenjax.calls.study.outcome import QUANTITIES
from regenjax.calls.study.record import Study
from regenjax.calls.study.sweep_record import Sweep, rows_about
from regenjax.planning.tuning.record import Tuning

__all__ = ["bias", "cdf", "coverage", "mse", "sensitivity", "sweep", "tuning", "weights"]

Axes: TypeAlias = Any
"""Matplotlib's axes. It is an optional dependency, so its types cannot be named here."""
Line: TypeAlias = Any
"""One of its lines."""

# The palette of Okabe and Ito, which survives colour blindness. Dashes and markers differ too.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#777777")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 2)), (0, (8, 2)))
_NAMED = "regenjax"
"""Marks the lines that belong in the legend, so that a later call on the same axes keeps them."""
_MARKERS = "osD^vPX"
_ORDER = ("renewal", "exponential", "convolution", "corrected", "gamma", "bootstrap", "empirical")
"""The built-in methods, in the order of their usual colours."""


def _axes(ax: Axes) -> Axes:
    """Return the axes in the common style, or new ones if none are given."""
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "notebook")
        _, ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _style(ax: Axes, name: str) -> dict[str, object]:
    """Return a line's style. A built-in method always has the same, unless that colour is taken."""
    usual = [_ORDER.index(name)] if name in _ORDER else []
    taken = [line.get_color() for line in ax.lines]
    index = min([*usual, *range(len(_COLOURS))], key=lambda i: taken.count(_COLOURS[i]))
    return {
        "color": _COLOURS[index],
        "linestyle": _DASHES[index],
        "marker": _MARKERS[index],
        "markersize": 3.5,
    }


def _legend(ax: Axes, lines: list[Line], names: Sequence[str]) -> None:
    """Name these lines, and draw the legend of all named lines on the axes.

    Users' names stay text, even with dollar signs or a leading underscore.
    """
    for line, name in zip(lines, names, strict=True):
        line.set(label=name, gid=_NAMED)
    named = [line for line in ax.lines if line.get_gid() == _NAMED or line.get_label()[:1] != "_"]
    distinct = {(line.get_label(), str(line.get_color())): line for line in named}
    lines = list(distinct.values())
    legend = ax.legend(lines, ["-"] * len(lines), fontsize="small", edgecolor="none")
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def _label(ax: Axes, x: str, y: str) -> Axes:
    """Label both axes, write their large and small numbers as powers of ten, and return them."""
    ax.set(xlabel=x, ylabel=y)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear" and hasattr(axis.get_major_formatter(), "set_powerlimits"):
            ax.ticklabel_format(
                axis=axis.axis_name, scilimits=(-3, 5), useMathText=True, useOffset=False
            )
    return ax


def cdf(
    result: Any,
    times: ArrayLike | None = None,
    *,
    exact: ExactLaw | None = None,
    methods: Sequence[str] = ("renewal",),
    log: bool = False,
    level: float = 0.95,
    label: str | None = None,
    given_reached: bool = False,
    ax: Axes = None,
) -> Axes:
    """Draw the cdf of a result with its confidence band, or of an exact law, and return the axes.

    Args:
        result: from `rj.estimate` or `rj.solve`.
        times: by default up to four means, or to the horizon that the result was given.
        exact: a law from `rj.solve`, to draw beside it.
        methods: the estimators to draw.
        log: whether both axes are logarithmic, which shows the left tail.
        level: the confidence of the band, at each time on its own.
        label: its name in the legend, to tell several results on the same axes apart.
        given_reached: for a target that may be missed, whether to draw the runs that reach it.
        ax: where to draw.
    """
    if not hasattr(result, "cte") or not callable(result.cte):
        raise ValueError(
            "plot.cdf takes one result of rj.estimate or rj.solve. To compare several, call it "
            "for each, with the same ax= and a label=."
        )
    ax = _axes(ax)
    if times is None:
        first, last = times_to_show(result)
        times = np.geomspace(first, last, 40) if log else np.linspace(0, last, 41)
    times = np.sort(np.ravel(times))
    lines = []
    names = []
    methods = [methods] if isinstance(methods, str) else methods
    if not hasattr(result, "warnings"):
        values = result.cdf(times, given_reached=given_reached)
        lines += ax.plot(times, values, **_style(ax, "exact") | {"marker": ""})
        names = ["exact" if label is None else str(label)]
        methods = ()
    for method in methods:
        found = result.cdf(times, method, level=level, given_reached=given_reached)
        style = _style(ax, method)
        lines += ax.plot(times, found.value, **style | {"marker": ""})
        ax.fill_between(times, found.low, found.high, color=style["color"], alpha=0.18, linewidth=0)
        if len(methods) > 1:
            names.append(f"{label or ''} {method}".strip())
        elif label is None:
            names.append(f"{method} estimate, {100 * level:g}% band")
        else:
            names.append(str(label))
    if exact is not None:
        values = exact.cdf(times, given_reached=given_reached)
        lines += ax.plot(times, values, ".", color="black", markersize=4)
        names.append("exact")
    if log:
        ax.set_xscale("log")
        ax.set_yscale("log", nonpositive="mask")
    _legend(ax, lines, names)
    return _label(ax, "time t", "P(T ≤ t | reached)" if given_reached else "P(T ≤ t)")


def _spans_decades(values: np.ndarray) -> bool:
    """Say whether the values are positive and differ more than fiftyfold."""
    return bool(values.min() > 0 and values.max() > 50 * values.min())


def _in_words(name: str) -> str:
    """Return the name of a metric or a quantity, as a label spells it."""
    return name.upper() if name in ("mse", "cte") else name


def _scores(
    metric: str,
    study: Study,
    quantity: str,
    methods: Sequence[str] | None,
    level: float,
    ax: Axes,
    relative: bool | None = False,
) -> Axes:
    """Draw one metric of a study for each method, and return the axes."""
    ax = _axes(ax)
    scores = getattr(study, valid.choice("quantity", quantity, QUANTITIES))
    names = list(getattr(scores, metric) if methods is None else methods)
    if not names:
        raise ValueError(
            f"The study has no {metric} for the {quantity}. Choose another quantity, such as 'mean'."
        )
    lines = []
    order = np.argsort(np.atleast_1d(0 if scores.at is None else scores.at))
    truth = np.atleast_1d(scores.truth)[order]
    relative = _spans_decades(truth) if relative is None else relative
    unit: np.ndarray | int = 1
    if relative:
        power = 2 if metric == "mse" else 1
        unit = np.where(truth > 0, truth, np.nan) ** power
    for position, name in enumerate(names):
        found = scores.interval(metric, name, level=level)
        style = _style(ax, name)
        ends = (found.value, found.low, found.high)
        value, low, high = (np.atleast_1d(x)[order] / unit for x in ends)
        x = np.array([position]) if scores.at is None else scores.at[order]
        lines += ax.plot(x, value, **style)
        ax.vlines(x, low, high, color=style["color"], linewidth=0.9)
    if scores.at is not None and _spans_decades(scores.at):
        ax.set_xscale("log")
        if metric == "mse":
            ax.set_yscale("log", nonpositive="mask")
    if scores.at is None:
        ax.set_xticks(range(len(names)), names, parse_math=False)
        ax.margins(x=0.15)
    else:
        _legend(ax, lines, names)
    if metric != "mse":
        ax.axhline(0 if metric == "bias" else study.settings["level"], color="black", linewidth=0.6)
    label = f"{_in_words(metric)} of the {_in_words(quantity)}"
    if relative:
        label = f"relative {label}"
    argument = "time t" if quantity == "cdf" else "probability q"
    return _label(ax, "" if scores.at is None else argument, label)


def bias(
    study: Study,
    *,
    quantity: str = "cdf",
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    relative: bool | None = None,
    ax: Axes = None,
) -> Axes:
    """Draw each method's bias in a study with its Monte Carlo interval, and return the axes.

    It is `relative` to the true values if you say so, or by default if they differ fiftyfold.
    """
    return _scores("bias", study, quantity, methods, level, ax, relative)


def mse(
    study: Study,
    *,
    quantity: str = "cdf",
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    relative: bool | None = None,
    ax: Axes = None,
) -> Axes:
    """Draw each method's mean squared error with its Monte Carlo interval, and return the axes.

    It is `relative` to the true values squared if you say so, or by default if they differ fiftyfold.
    """
    return _scores("mse", study, quantity, methods, level, ax, relative)


def coverage(
    study: Study,
    *,
    quantity: str = "cdf",
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """Draw how often each method's interval covered the truth, and return the axes.

    A line shows how often it should have.
    """
    return _scores("coverage", study, quantity, methods, level, ax)


def sweep(
    result: Sweep,
    *,
    against: str | None = None,
    quantity: str | None = None,
    at: float | None = None,
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """Draw a sweep's MSE over the true value squared, on log axes, and return the axes.

    Bars show its Monte Carlo interval.

    Args:
        result: from `rj.sweep`.
        against: `"cycles"`, with a line for each method and model; or `"model"`, the key, with one
            for each method and number of cycles. By default the cycles, if there are several.
        quantity: by default the cdf, if there are times; and otherwise the unavailability, if
            it was scored, or the mean.
        at: the time, as it was given to the sweep, or the probability. By default the last.
        methods, level, ax: as in `mse`.
    """
    default = "cycles" if len(result.cycles) > 1 else "model"
    against = valid.choice("axis", against or default, ("cycles", "model"))
    question = rows_about(result, quantity, at)
    ax = _axes(ax)
    other = "model" if against == "cycles" else "cycles"
    curves: dict[tuple[str, object], Rows] = {}
    for row in question.rows:
        if methods is None or row["method"] in methods:
            curves.setdefault((row["method"], row[other]), []).append(row)
    others = list(dict.fromkeys(which for _, which in curves))
    keys = [row[against] for row in question.rows]
    is_numeric = all(isinstance(key, int | float) and key > 0 for key in keys)

    lines = []
    names = []
    styles: dict[str, dict[str, object]] = {}
    for (method, which), points in curves.items():
        if is_numeric:
            points = sorted(points, key=lambda row: row[against])
            x = [row[against] for row in points]
        else:
            x = [result.models.index(row[against]) for row in points]
        style = styles.setdefault(method, _style(ax, method))
        name = method
        if len(others) > 1:
            place = others.index(which) % len(_MARKERS)
            style = style | {"marker": _MARKERS[place], "linestyle": _DASHES[place]}
            name += f", {which} cycles" if other == "cycles" else f", {which}"
        lines += _relative_mse(ax, x, points, level, style)
        names.append(name)
    ax.set(yscale="log", xscale="log" if is_numeric else "linear")
    _legend(ax, lines, names)
    _label(ax, against, f"relative MSE of the {_in_words(question.quantity)}{question.where}")
    if not is_numeric:
        ax.set_xticks(range(len(result.models)), map(str, result.models), parse_math=False)
    return ax


def _relative_mse(
    ax: Axes, x: list[float], points: Rows, level: float, style: dict[str, object]
) -> list[Line]:
    """Draw one curve of a sweep, and return its line. A bar reaches down a decade at most."""
    truth = np.array([row["truth"] for row in points])
    value = np.array([row["mse"] for row in points]) / truth / truth
    stderr = np.array([row["mse_stderr"] for row in points])
    half_width = float(z_score(level)) * stderr / truth / truth
    lines = ax.plot(x, value, **style)
    low = np.maximum(value - half_width, value / 10)
    ax.vlines(x, low, value + half_width, color=style["color"], linewidth=0.9)
    return lines


def weights(result: Result, *, ax: Axes = None) -> Axes:
    """Draw the tail of the hits' weights on log axes, and return the axes.

    A tail that is flatter than the dashed line has infinite variance.
    """
    ax = _axes(ax)
    found = result.diagnostics
    weighted = weights_of(result)
    log_weight = np.sort(weighted.log_weight[weighted.hit])[::-1]
    weight = np.exp(log_weight - log_weight[0])
    weight /= weight.mean()
    ranks = np.unique(np.geomspace(1, len(weight), 400).astype(int))
    lines = ax.loglog(weight[ranks - 1], ranks / len(weight), ".", color=_COLOURS[0], markersize=4)
    right = max(weight[0], 10)
    ends = np.array([1, right])
    lines += ax.loglog(ends, 0.3 / ends**2, "--", color=_COLOURS[5])
    ax.set_xlim(max(weight[-1] / 2, 1e-3), 2 * right)
    ax.set_ylim(bottom=0.5 / len(weight))
    title = f"{found.effective_hits:,.0f} effective of {found.hits:,} hits"
    title += f"; largest share {found.largest_share:.2g}; tail index {found.tail_index:.2g}"
    equal = weight[0] - weight[-1] < 1e-6
    ax.set_title(f"All {found.hits:,} hits weigh the same" if equal else title, fontsize="medium")
    _legend(ax, lines, ["hits", "tail index 2"])
    return _label(ax, "weight, over the mean weight", "share of hits at least as heavy")


def tuning(result: Tuning, *, ax: Axes = None) -> Axes:
    """Draw the loss at each step of `rj.tune` with its running median, and return the axes."""
    ax = _axes(ax)
    loss = result.history
    loss = np.exp(loss) if result.objective == "variance" else loss
    lines = ax.semilogy(loss, color=_COLOURS[4], linewidth=0.5)
    blocks = [block[np.isfinite(loss[block])] for block in np.array_split(np.arange(len(loss)), 40)]
    medians = [(block.mean(), np.median(loss[block])) for block in blocks if len(block)]
    lines += ax.semilogy(*np.reshape(medians, (-1, 2)).T, color=_COLOURS[0], linewidth=2)
    _legend(ax, lines, ["each step", "median"])
    title = f"Relative variance per cycle: from {result.initial_relative_variance:.3g} "
    title += f"to {result.relative_variance:.3g}"
    if result.warnings:
        title += "; see the warnings"
    ax.set_title(title, fontsize="medium")
    names = {"variance": "relative variance per cycle", "bellman": "mean squared Bellman residual"}
    return _label(ax, "step", names.get(result.objective, "divergence from zero variance"))


def sensitivity(
    result: Sensitivity,
    *,
    quantity: str = "mean",
    at: float | None = None,
    most: int = 15,
    ax: Axes = None,
) -> Axes:
    """Draw the `most` largest elasticities from `rj.sensitivity`, and return the axes.

    An elasticity is the per cent change in a quantity for 1% in a parameter. Each has a bar of two
    standard errors.

    For the `"cdf"` or a `"quantile"`, `at` picks the time or probability; by default the first.
    """
    valid.choice("quantity", quantity, ("mean", "cdf", "quantile", "unavailability"))
    rows = ranked(result, quantity, at)[:most][::-1]
    if not rows:
        raise ValueError(f"No such {quantity} was differentiated. Ask for it in rj.sensitivity.")
    ax = _axes(ax)
    values = [row["elasticity"] for row in rows]
    colours = [_COLOURS[0 if value > 0 else 5] for value in values]
    errors = [2 * row["elasticity_stderr"] for row in rows]
    ax.barh(range(len(rows)), values, xerr=errors, color=colours)
    ax.set_yticks(range(len(rows)), [row["parameter"] for row in rows], parse_math=False)
    ax.axvline(0, color="black", linewidth=0.6)
    return _label(ax, f"% change in the {quantity}, for 1% in the parameter", "")
