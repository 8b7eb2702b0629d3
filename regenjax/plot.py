"""Plots, on matplotlib. Each function takes axes, or makes some, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.backend import z_score
from regenjax.basics.extras import optional
from regenjax.calls.estimate.result import times_to_show, weights_of
from regenjax.calls.sensitivity.record import ranked
from regenjax.calls.study.outcome import QUANTITIES
from regenjax.calls.study.sweep_record import rows_about

__all__ = ["bias", "cdf", "coverage", "mse", "sensitivity", "sweep", "tuning", "weights"]

# The palette of Okabe and Ito, which survives colour blindness. Dashes and marks differ too.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#777777")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 2)), (0, (8, 2)))
_NAMED = "regenjax"
"""Marks the lines that belong in the legend, so that a later call on the same axes keeps them."""
_MARKS = "osD^vPX"
_ORDER = ("renewal", "exponential", "convolution", "corrected", "gamma", "bootstrap", "empirical")


def _axes(ax: Any) -> Any:
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "notebook")
        ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _style(ax: Any, name: str) -> dict[str, Any]:
    """A built-in method looks the same in every plot, unless its colour is taken on these axes."""
    usual = [_ORDER.index(name)] if name in _ORDER else []
    taken = [line.get_color() for line in ax.lines]
    index = min([*usual, *range(len(_COLOURS))], key=lambda i: taken.count(_COLOURS[i]))
    return {
        "color": _COLOURS[index],
        "linestyle": _DASHES[index],
        "marker": _MARKS[index],
        "markersize": 3.5,
    }


def _legend(ax: Any, lines: list[Any], names: Sequence[str]) -> None:
    """Users' names stay text, even with dollar signs or a leading underscore."""
    for line, name in zip(lines, names, strict=True):
        line.set(label=name, gid=_NAMED)
    lines = [line for line in ax.lines if line.get_gid() == _NAMED or line.get_label()[:1] != "_"]
    lines = list({(line.get_label(), str(line.get_color())): line for line in lines}.values())
    legend = ax.legend(lines, ["-"] * len(lines), fontsize="small", edgecolor="none")
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def _label(ax: Any, x: str, y: str) -> Any:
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
    exact: Any = None,
    methods: Sequence[str] = ("renewal",),
    log: bool = False,
    level: float = 0.95,
    label: str | None = None,
    given_reached: bool = False,
    ax: Any = None,
) -> Any:
    """The cdf of a result with its band, or that of an exact law.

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
        lines += ax.plot(
            times,
            result.cdf(times, given_reached=given_reached),
            **_style(ax, "exact") | {"marker": ""},
        )
        names = ["exact" if label is None else str(label)]
        methods = ()
    for method in methods:
        found = result.cdf(times, method, level=level, given_reached=given_reached)
        style = _style(ax, method)
        lines += ax.plot(times, found.value, **style | {"marker": ""})
        ax.fill_between(times, found.low, found.high, color=style["color"], alpha=0.18, linewidth=0)
        alone = f"{method} estimate, {100 * level:g}% band" if label is None else str(label)
        names.append(alone if len(methods) == 1 else f"{label or ''} {method}".strip())
    if exact is not None:
        lines += ax.plot(
            times, exact.cdf(times, given_reached=given_reached), ".", color="black", markersize=4
        )
        names.append("exact")
    if log:
        ax.set_xscale("log")
        ax.set_yscale("log", nonpositive="mask")
    _legend(ax, lines, names)
    return _label(ax, "time t", "P(T ≤ t | reached)" if given_reached else "P(T ≤ t)")


def _spans_decades(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() > 50 * values.min())


def _scores(
    metric: str,
    study: Any,
    quantity: str,
    methods: Any,
    level: float,
    ax: Any,
    relative: bool | None = False,
) -> Any:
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
    unit = np.where(truth > 0, truth, np.nan) ** (2 if metric == "mse" else 1) if relative else 1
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
    label = (
        f"{'relative ' * relative}{'MSE' if metric == 'mse' else metric} "
        f"of the {'CTE' if quantity == 'cte' else quantity}"
    )
    argument = "time t" if quantity == "cdf" else "probability q"
    return _label(ax, "" if scores.at is None else argument, label)


def bias(
    study: Any,
    *,
    quantity: str = "cdf",
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    relative: bool | None = None,
    ax: Any = None,
) -> Any:
    """Each method's bias in a study, with its Monte Carlo interval.

    It is `relative` to the true values if you say so, or by default if they differ fiftyfold.
    """
    return _scores("bias", study, quantity, methods, level, ax, relative)


def mse(
    study: Any,
    *,
    quantity: str = "cdf",
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    relative: bool | None = None,
    ax: Any = None,
) -> Any:
    """Each method's mean squared error in a study, with its Monte Carlo interval.

    It is `relative` to the true values squared if you say so, or by default if they differ fiftyfold.
    """
    return _scores("mse", study, quantity, methods, level, ax, relative)


def coverage(
    study: Any,
    *,
    quantity: str = "cdf",
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """How often each method's interval covered the truth, beside the share that it should."""
    return _scores("coverage", study, quantity, methods, level, ax)


def sweep(
    result: Any,
    *,
    against: str | None = None,
    quantity: str | None = None,
    at: float | None = None,
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """The MSE over the true value squared in a sweep, on log axes, with its Monte Carlo interval.

    Args:
        result: from `rj.sweep`.
        against: `"cycles"`, with a line for each method and model; or `"model"`, the key, with one
            for each method and number of cycles. By default the cycles, if there are several.
        quantity: by default the cdf, if there are times; and otherwise the unavailability, if
            it was scored, or the mean.
        at: the time, as it was given to the sweep, or the probability. By default the last.
        methods, level, ax: as in `mse`.
    """
    against = valid.choice(
        "axis", against or ("cycles" if len(result.cycles) > 1 else "model"), ("cycles", "model")
    )
    rows, quantity, where = rows_about(result, quantity, at)
    ax = _axes(ax)
    other = "model" if against == "cycles" else "cycles"
    curves: dict[Any, list[Any]] = {}
    for row in rows:
        if methods is None or row["method"] in methods:
            curves.setdefault((row["method"], row[other]), []).append(row)
    others = list(dict.fromkeys(key[1] for key in curves))
    lines = []
    names = []
    styles: dict[str, Any] = {}
    numeric = all(isinstance(row[against], int | float) and row[against] > 0 for row in rows)
    for (method, which), points in curves.items():
        points = sorted(points, key=lambda row: row[against]) if numeric else points
        x = [row[against] if numeric else result.models.index(row[against]) for row in points]
        value, stderr, truth = np.array(
            [[row[name] for name in ("mse", "mse_stderr", "truth")] for row in points]
        ).T
        style = styles.setdefault(method, _style(ax, method))
        place = others.index(which) % len(_MARKS)
        style = style | (
            {"marker": _MARKS[place], "linestyle": _DASHES[place]} if others[1:] else {}
        )
        value = value / truth / truth
        reach = float(z_score(level)) * stderr / truth / truth
        lines += ax.plot(x, value, **style)
        ax.vlines(
            x,
            np.maximum(value - reach, value / 10),
            value + reach,
            color=style["color"],
            linewidth=0.9,
        )
        names.append(method + f", {which}{' cycles' * (other == 'cycles')}" * (len(others) > 1))
    ax.set(yscale="log", xscale="log" if numeric else "linear")
    _legend(ax, lines, names)
    _label(ax, against, f"relative MSE of the {'CTE' if quantity == 'cte' else quantity}{where}")
    if not numeric:
        ax.set_xticks(range(len(result.models)), map(str, result.models), parse_math=False)
    return ax


def weights(result: Any, *, ax: Any = None) -> Any:
    """The tail of the hits' weights on log axes. One flatter than the dashed line has infinite variance."""
    ax = _axes(ax)
    found = result.diagnostics
    weighted = weights_of(result)
    log_weight = np.sort(weighted.log_weight[weighted.hit])[::-1]
    weight = np.exp(log_weight - log_weight[0])
    weight /= weight.mean()
    ranks = np.unique(np.geomspace(1, len(weight), 400).astype(int))
    lines = ax.loglog(weight[ranks - 1], ranks / len(weight), ".", color=_COLOURS[0], markersize=4)
    reach = np.array([1, max(weight[0], 10)])
    lines += ax.loglog(reach, 0.3 / reach**2, "--", color=_COLOURS[5])
    ax.set_xlim(max(weight[-1] / 2, 1e-3), 2 * reach[1])
    ax.set_ylim(bottom=0.5 / len(weight))
    title = f"{found.effective_hits:,.0f} effective of {found.hits:,} hits"
    title += f"; largest share {found.largest_share:.2g}; tail index {found.tail_index:.2g}"
    equal = weight[0] - weight[-1] < 1e-6
    ax.set_title(f"All {found.hits:,} hits weigh the same" if equal else title, fontsize="medium")
    _legend(ax, lines, ["hits", "tail index 2"])
    return _label(ax, "weight, over the mean weight", "share of hits at least as heavy")


def tuning(result: Any, *, ax: Any = None) -> Any:
    """The loss at each step of `rj.tune`, and its running median."""
    ax = _axes(ax)
    loss = result.history
    loss = np.exp(loss) if result.objective == "variance" else loss
    lines = ax.semilogy(loss, color=_COLOURS[4], linewidth=0.5)
    blocks = [block[np.isfinite(loss[block])] for block in np.array_split(np.arange(len(loss)), 40)]
    medians = [(block.mean(), np.median(loss[block])) for block in blocks if len(block)]
    lines += ax.semilogy(*np.reshape(medians, (-1, 2)).T, color=_COLOURS[0], linewidth=2)
    _legend(ax, lines, ["each step", "median"])
    title = f"Relative variance per cycle: from {result.initial_relative_variance:.3g} "
    title += f"to {result.relative_variance:.3g}" + "; see the warnings" * bool(result.warnings)
    ax.set_title(title, fontsize="medium")
    names = {"variance": "relative variance per cycle", "bellman": "mean squared Bellman residual"}
    return _label(ax, "step", names.get(result.objective, "divergence from zero variance"))


def sensitivity(
    result: Any, *, quantity: str = "mean", at: float | None = None, most: int = 15, ax: Any = None
) -> Any:
    """The largest elasticities from `rj.sensitivity`, with bars of two standard errors.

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
