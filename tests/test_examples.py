"""Runs the manual's examples and the notebooks: `pytest -m slow`."""

import json
import math
import re
import shlex
import subprocess
import sys
from decimal import Decimal
from typing import NamedTuple

import pytest
from examples import NOTEBOOKS, PAGES, with_outputs
from support import SIGMAS

from regenjax.cli.arguments import parser

NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
ESTIMATE = rf"value=({NUMBER}), stderr=({NUMBER}), low=({NUMBER}), high=({NUMBER})"
INTERVAL = rf"({NUMBER}), from ({NUMBER}) to ({NUMBER})"
EXEMPT = (
    rf" in ({NUMBER}) s$",  # a time on the clock
    rf"^after +({NUMBER})$",  # the variance that is left by a network's training, which is chaotic
)
"""The only figures that are not compared, since they differ between machines."""
ROUND_OFF = 1e-6
"""The relative difference that is allowed in a figure with no error, for another version of JAX."""
STDERR_FACTOR = 2
"""Two printed standard errors must agree to within this factor."""


class Figure(NamedTuple):
    """A printed number, with the standard error that is printed for it, if there is one."""

    text: str
    stderr: float | None = None
    is_stderr: bool = False

    @property
    def value(self):
        return float(self.text.replace(",", ""))

    @property
    def rounding(self):
        """Half a unit of the last printed digit."""
        return 0.5 * 10.0 ** Decimal(self.text.replace(",", "")).as_tuple().exponent

    def agrees_with(self, other):
        if self.is_stderr:
            smaller, larger = sorted([self.value, other.value])
            return larger <= STDERR_FACTOR * smaller
        if self.stderr is None or other.stderr is None:
            return math.isclose(self.value, other.value, rel_tol=ROUND_OFF)
        allowed = SIGMAS * math.hypot(self.stderr, other.stderr) + self.rounding + other.rounding
        return abs(self.value - other.value) <= allowed


def fenced(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return fenced(page.read_text("utf-8"), language)


def words_of(text):
    return re.findall(r"[A-Za-z_]{2,}", text)


def figures_of_row(line, headings):
    """The figures in a table's row, or None if the line does not fit these headings.

    Each `stderr` column belongs to the column on its left, and to the `low` and `high` on its right.
    Cells are matched with headings from the right, as a row's label may have no heading.
    """
    first = headings.index("stderr") - 1
    headings = headings[first:]
    cells = line.split()[-len(headings) :]
    if len(cells) < len(headings) or not all(re.fullmatch(NUMBER, cell) for cell in cells):
        return None
    label = " ".join(line.split()[: -len(headings)])
    figures = [Figure(text) for text in re.findall(NUMBER, label)]
    stderr = None
    for column, (heading, cell) in enumerate(zip(headings, cells, strict=True)):
        if headings[column + 1 : column + 2] == ["stderr"]:
            stderr = float(cells[column + 1])
        elif heading not in ("stderr", "low", "high"):
            stderr = None
        figures.append(Figure(cell, stderr, is_stderr=heading == "stderr"))
    return figures


def figures_of_line(line):
    """The figures in a line that is no table's row, less those that are exempt."""
    figures = {found.start(): Figure(found[0]) for found in re.finditer(NUMBER, line)}
    for found in re.finditer(ESTIMATE, line):
        figures[found.start(2)] = Figure(found[2], is_stderr=True)
        for group in (1, 3, 4):
            figures[found.start(group)] = Figure(found[group], float(found[2]))
    for found in re.finditer(INTERVAL, line):
        stderr = (float(found[3]) - float(found[2])) / 4  # as for a 95% interval
        for group in (1, 2, 3):
            figures[found.start(group)] = Figure(found[group], stderr)
    for pattern in EXEMPT:
        for found in re.finditer(pattern, line):
            del figures[found.start(1)]
    return list(figures.values())


def figures_by_line(output):
    """Yield each line of an example's output, with its figures."""
    headings = None
    for line in output.splitlines():
        figures = figures_of_row(line, headings) if headings else None
        if figures is None:
            figures = figures_of_line(line)
            words = line.replace("std. error", "stderr").replace("95% ", "").split()
            headings = words if "stderr" in words else None
        yield line, figures


def wrong_lines(shown, printed):
    """Each line that the manual shows whose figures disagree with those printed, and that line."""
    wrong = []
    lines = zip(figures_by_line(shown), figures_by_line(printed), strict=True)
    for (old_line, old), (new_line, new) in lines:
        if len(old) != len(new) or not all(map(Figure.agrees_with, old, new)):
            wrong.append((old_line, new_line))
    return wrong


def outputs_of(text):
    return "".join(fenced(text, "output"))


def commands(page, language):
    text = "".join(blocks(page, language))
    return [shlex.split(line, comments=True) for line in re.findall(r"\bregenjax (.*)", text)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    """A page's Python, and then its commands, which may read the files that it wrote."""
    text = page.read_text("utf-8")
    fresh = with_outputs(text, tmp_path)
    assert words_of(fresh) == words_of(text)
    assert wrong_lines(outputs_of(text), outputs_of(fresh)) == []
    for words in commands(page, "sh"):
        command = [sys.executable, "-m", "regenjax", *words]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


OUTPUT = """\
mean: Estimate(value=6.509e+07, stderr=4.7e+05, low=6.418e+07, high=6.601e+07)
2.9018e+06, from 2.8734e+06 to 2.9304e+06
               estimate  std. error    95% low   95% high
quantile 0.1  4.559e+08       4e+06  4.481e+08  4.638e+08
parameter    derivative  std. error  elasticity  std. error
repair_rate         857        3.64        1.49     0.00631
ever fails: 0.25, in 12,511 states
exact mean: 5000149999.999999
20,000 steps in 29 s
"""


@pytest.mark.parametrize(
    ("figure", "within_error", "doctored"),
    [
        ("6.509e+07", "6.709e+07", "6.909e+07"),
        ("6.601e+07", "6.701e+07", "6.601e+08"),
        ("4.7e+05", "5.9e+05", "4.7e+06"),
        ("2.9018e+06", "2.9518e+06", "3.0018e+06"),
        ("4.559e+08", "4.659e+08", "4.859e+08"),
        ("4.481e+08", "4.381e+08", "4.181e+08"),
        ("quantile 0.1", "quantile 0.10", "quantile 0.2"),
        ("857", "870", "-857"),
        ("1.49", "1.51", "1.59"),
        ("0.25", "0.250", "0.26"),
        ("12,511", "12511", "12,512"),
        ("5000149999.999999", "5000150000.0", "5000050000.0"),
        ("20,000 steps in 29", "20,000 steps in 75", "30,000 steps in 29"),
    ],
)
def test_a_doctored_figure_fails(figure, within_error, doctored):
    assert wrong_lines(OUTPUT.replace(figure, within_error), OUTPUT) == []
    assert len(wrong_lines(OUTPUT.replace(figure, doctored), OUTPUT)) == 1


def test_no_figure_in_the_manual_could_be_ten_times_out_unless_it_is_exempt():
    for page in PAGES:
        for line, figures in figures_by_line(outputs_of(page.read_text("utf-8"))):
            exempt = sum(bool(re.search(pattern, line)) for pattern in EXEMPT)
            assert len(figures) + exempt == len(re.findall(NUMBER, line)), line
            for figure in figures:
                if abs(figure.value) > (figure.stderr or 0):
                    assert not figure.agrees_with(figure._replace(text=f"{10 * figure.value:e}"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_keep_their_outputs(path, tmp_path):
    def shown(text):
        return [bool(cell.get("outputs")) for cell in json.loads(text)["cells"]]

    command = f"import examples; print(examples.executed({str(path)!r}, {str(tmp_path)!r}))"
    options = {"cwd": path.parent.parent / "bench", "capture_output": True, "encoding": "utf-8"}
    done = subprocess.run([sys.executable, "-X", "utf8", "-c", command], **options)
    assert done.returncode == 0, done.stderr
    assert shown(done.stdout) == shown(path.read_text("utf-8"))


def test_commands_that_need_a_cluster_or_a_users_file_parse():
    found = [words for page in PAGES for words in commands(page, "text")]
    assert len(found) > 3
    for words in found:
        parser().parse_args(words)


def test_links_lead_somewhere():
    for page in PAGES:
        for name, part in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if part:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]
                assert part in anchors, f"{page.name} links to {name}#{part}"
