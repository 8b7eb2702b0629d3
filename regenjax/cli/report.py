"""The commands' output: one dictionary, shown as JSON or as a table."""

import json
import math

import numpy as np

from regenjax.basics.display import interval_cells, number, table
from regenjax.basics.extras import Rows
from regenjax.basics.laws.report import INTERVAL, LONG_RUN, Report
from regenjax.basics.version import __version__
from regenjax.checks.warning import kinds_of

FORMAT_VERSION = 1


def as_json(report: Report) -> str:
    """Return the report as strict JSON, in which a number that is not finite is null."""

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    heading = {"version": FORMAT_VERSION, "regenjax": __version__}
    if "warnings" in report:
        report = report | {"warning_kinds": kinds_of(report["warnings"])}
    return json.dumps(plain(heading | report), indent=2, allow_nan=False)


def rows_table(rows: Rows) -> str:
    """Return rows with the same keys as a table for people. Errors and scores get fewer digits."""

    def cell(name: str, value: str | float) -> str:
        rough = any(word in name for word in ("err", "bias", "mse", "coverage", "WNRV"))
        return value if isinstance(value, str) else number(value, 3 if rough else 5)

    names = list(rows[0]) if rows else ["no estimates"]
    return table([names, *([cell(name, row[name]) for name in names] for row in rows)])


def _cells(entry: Report | float) -> list[str]:
    """Return the cells of an exact value, or of an estimate and its interval."""
    entry = entry if isinstance(entry, dict) else {"value": entry}
    if "stderr" not in entry:
        return [number(entry["value"], 8)]
    return interval_cells(*(entry[name] for name in INTERVAL))


def _header(report: Report) -> list[str]:
    if "level" not in report:
        return ["", "exact"]
    level = f"{100 * report['level']:g}%"
    return ["", "estimate", "std. error", f"{level} low", f"{level} high"]


def long_run_table(report: Report) -> str:
    """Return the measures of `long_run_report` as a table for people."""
    rows = [[label, *_cells(report[name])] for name, label in LONG_RUN.items()]
    return table([_header(report), *rows])


def law_table(report: Report) -> str:
    """Return the quantities of `law_report` as a table for people, with a note on what they mean."""
    rows = [_header(report)]
    for name, label in (("reach_probability", "P(ever reached)"), ("mean", "mean")):
        if report.get(name) is not None:
            rows.append([label, *_cells(report[name])])
    for below, above in zip(report["cdf"], report["sf"], strict=True):
        rows.append([f"P(T <= {_short(below['t'])})", *_cells(below)])
        if above["value"] < 1e-3:  # the cdf then shows few of its digits
            rows.append([f"P(T > {_short(above['t'])})", *_cells(above)])
    rows += [[f"quantile {_short(entry['q'])}", *_cells(entry)] for entry in report["quantile"]]
    rows += [[f"CTE {_short(entry['q'])}", *_cells(entry)] for entry in report["cte"]]
    return f"{table(rows)}\n\n{_footnote(report)}."


def _footnote(report: Report) -> str:
    note = "T is the time to the target"
    if report["cte"]:
        note += ", and CTE q is E[T | T > quantile q]"
    if report.get("given_reached"):
        which = "All but the first row" if "reach_probability" in report else "These"
        note += f". {which} are of the runs that reach it"
    elif "given_reached" in report:
        note += ". It may be missed, so the mean is infinite. For the runs that reach it, add --given-reached"
    elif report.get("horizon") and report["mean"] is None:
        note += f". Nothing is known of it beyond the horizon, {_short(report['horizon'])}"
    return note


def _short(x: float) -> str:
    """Return a user's number, as briefly as it can be written in full."""
    return f"{x:g}" if float(f"{x:g}") == x else repr(x).removesuffix(".0")
