"""Plots, on matplotlib. Each function takes axes, or makes some, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from regenjax import _checks
from regenjax.io.export import optional

__all__ = ["bias", "cdf", "coverage", "mse", "sensitivity", "tuning", "weights"]

# The palette of Okabe and Ito, which survives colour blindness. Dashes and marks differ too.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#777777")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 2)), (0, (8, 2)))
_MARKS = "osD^vPX"
_ORDER = ("renewal", "exponential", "convolution", "corrected", "gamma", "bootstrap", "empirical")


def _axes(ax: Any) -> Any:
    if ax is None:
        ax = optional("matplotlib.pyplot", "notebook").subplots(
            figsize=(6.4, 4.2), layout="constrained"
        )[1]
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _style(name: str, position: int) -> dict[str, Any]:
    """A built-in method looks the same in every plot."""
    index = (_ORDER.index(name) if name in _ORDER else -1 - position) % len(_COLOURS)
    return {
        "color": _COLOURS[index],
        "linestyle": _DASHES[index],
        "marker": _MARKS[index],
        "markersize": 3.5,
    }


def _legend(ax: Any, lines: list[Any], names: Sequence[str]) -> None:
    """Users' names stay text, even with dollar signs or a leading underscore."""
    legend = ax.legend(lines, ["-"] * len(lines), frameon=False, fontsize="small")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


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
    ax: Any = None,
) -> Any:
    """The cdf of a result with its band, or that of an exact law.

    Args:
        result: from `rj.estimate` or `rj.solve`.
        times: by default up to four means.
        exact: a law from `rj.solve`, to draw beside it.
        methods: the estimators to draw.
        log: whether both axes are logarithmic, which shows the left tail.
        level: the confidence of the band, at each time on its own.
        ax: where to draw.
    """
    ax, mean = _axes(ax), float(result.mean())
    if not hasattr(result, "warnings"):
        exact, methods = result, ()
    if times is None:
        times = np.geomspace(1e-3 * mean, 4 * mean, 40) if log else np.linspace(0, 4 * mean, 41)
    times, lines, names = np.sort(np.ravel(times)), [], []
    for position, method in enumerate([methods] if isinstance(methods, str) else methods):
        found, style = result.cdf(times, method, level=level), _style(method, position)
        lines += ax.plot(times, found.value, **style | {"marker": ""})
        ax.fill_between(times, found.low, found.high, color=style["color"], alpha=0.18, linewidth=0)
        names.append(method)
    if exact is not None:
        look = {"linestyle": "", "marker": "."} if names else {}
        lines += ax.plot(times, exact.cdf(times), color="black", markersize=4, **look)
        names.append("exact")
    if log:
        ax.set_xscale("log")
        ax.set_yscale("log", nonpositive="mask")
    _legend(ax, lines, names)
    return _label(ax, "time t", "P(T ≤ t)")


def _scores(metric: str, study: Any, quantity: str, methods: Any, level: float, ax: Any) -> Any:
    ax = _axes(ax)
    scores = getattr(
        study, _checks.choice("quantity", quantity, ("cdf", "mean", "quantile", "cte"))
    )
    names = list(getattr(scores, metric) if methods is None else methods)
    if not names:
        raise ValueError(
            f"The study has no {metric} for the {quantity}. Choose another quantity, such as 'mean'."
        )
    lines = []
    for position, name in enumerate(names):
        found, style = scores.interval(metric, name, level=level), _style(name, position)
        order = np.argsort(np.atleast_1d(0 if scores.at is None else scores.at))
        value, low, high = (np.atleast_1d(x)[order] for x in (found.value, found.low, found.high))
        x = np.array([position]) if scores.at is None else scores.at[order]
        lines += ax.plot(x, value, **style)
        ax.vlines(x, low, high, color=style["color"], linewidth=0.9)
    if scores.at is None:
        ax.set_xticks([])
    if metric != "mse":
        ax.axhline(0 if metric == "bias" else study.settings["level"], color="black", linewidth=0.6)
    _legend(ax, lines, names)
    label = (
        f"{'MSE' if metric == 'mse' else metric} of the {'CTE' if quantity == 'cte' else quantity}"
    )
    return _label(ax, {"cdf": "time t", "mean": ""}.get(quantity, "probability q"), label)


def bias(
    study: Any,
    *,
    quantity: str = "cdf",
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Each method's bias in a study, with its Monte Carlo interval."""
    return _scores("bias", study, quantity, methods, level, ax)


def mse(
    study: Any,
    *,
    quantity: str = "cdf",
    methods: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Each method's mean squared error in a study, with its Monte Carlo interval."""
    return _scores("mse", study, quantity, methods, level, ax)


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


def weights(result: Any, *, ax: Any = None) -> Any:
    """The tail of the hits' weights on log axes. One flatter than the dashed line has infinite variance."""
    ax, found = _axes(ax), result.diagnostics
    log_weight = np.sort(result.weighted.log_weight[result.weighted.hit])[::-1]
    weight = np.exp(log_weight - log_weight[0])
    weight /= weight.mean()
    ranks = np.unique(np.geomspace(1, len(weight), 400).astype(int))
    lines = ax.loglog(weight[ranks - 1], ranks / len(weight), ".", color=_COLOURS[0], markersize=4)
    reach = np.array([1, max(weight[0], 10)])
    lines += ax.loglog(reach, 0.3 / reach**2, "--", color=_COLOURS[5])
    ax.set_xlim(left=max(weight[-1] / 2, 1e-3))
    ax.set_ylim(bottom=0.5 / len(weight))
    ax.set_title(
        f"{found.effective_hits:,.0f} effective of {found.hits:,} hits; largest share "
        f"{found.largest_share:.2g}; tail index {found.tail_index:.2g}",
        fontsize="medium",
    )
    _legend(ax, lines, ["hits", "tail index 2"])
    return _label(ax, "weight, over the mean weight", "share of hits at least as heavy")


def tuning(result: Any, *, ax: Any = None) -> Any:
    """The loss at each step of `rj.tune`, and its running median."""
    ax, loss = _axes(ax), result.history
    loss = np.exp(loss) if result.objective == "variance" else loss
    lines = ax.semilogy(loss, color=_COLOURS[4], linewidth=0.5)
    blocks = [block[np.isfinite(loss[block])] for block in np.array_split(np.arange(len(loss)), 40)]
    medians = [(block.mean(), np.median(loss[block])) for block in blocks if len(block)]
    lines += ax.semilogy(*np.reshape(medians, (-1, 2)).T, color=_COLOURS[0], linewidth=2)
    _legend(ax, lines, ["each step", "median"])
    names = {"variance": "relative variance per cycle", "bellman": "mean squared Bellman residual"}
    return _label(ax, "step", names.get(result.objective, "divergence from zero variance"))


def sensitivity(
    result: Any, *, quantity: str = "mean", at: float | None = None, most: int = 15, ax: Any = None
) -> Any:
    """The largest elasticities from `rj.sensitivity`, with bars of two standard errors.

    For the `"cdf"` or a `"quantile"`, `at` picks the time or probability; by default the first.
    """
    rows = result._ranked(_checks.choice("quantity", quantity, ("mean", "cdf", "quantile")), at)[
        :most
    ][::-1]
    if not rows:
        raise ValueError(f"No such {quantity} was differentiated. Ask for it in rj.sensitivity.")
    ax, values = _axes(ax), [row["elasticity"] for row in rows]
    colours = [_COLOURS[0 if value > 0 else 5] for value in values]
    ax.barh(
        range(len(rows)), values, xerr=[2 * row["elasticity_stderr"] for row in rows], color=colours
    )
    ax.set_yticks(range(len(rows)), [row["parameter"] for row in rows], parse_math=False)
    ax.axvline(0, color="black", linewidth=0.6)
    return _label(
        ax, f"per cent of change in the {quantity}, for one per cent in the parameter", ""
    )
