"""The reference: a page of mkdocstrings' directives for each group of public names, and the flags."""

import dataclasses
import functools
import inspect
import json
import re
from collections.abc import Iterator
from typing import Any

import regenjax as rj
from regenjax.calls.solve.long_run import ExactLongRun
from regenjax.calls.study.scores import Scores
from regenjax.cli import arguments
from regenjax.estimators.allocation import Efficiency
from regenjax.estimators.weights import Diagnostics
from regenjax.kernels.gradients import Reweighted
from regenjax.models.jump import Moves

HANDED_OUT = (Diagnostics, Efficiency, ExactLongRun, Moves, Reweighted, Scores)
"""Classes that users receive, but do not name."""
MODULES = ("distributions", "estimators", "models", "plot", "samplers")

PUBLIC: dict[str, Any] = {kind.__name__: kind for kind in HANDED_OUT}
"""Each public function and class, by the name that users write."""
PUBLIC |= {f"rj.{name}": getattr(rj, name) for name in rj.__all__ if name not in MODULES}
for module in MODULES:
    for name in getattr(rj, module).__all__:
        PUBLIC[f"rj.{module}.{name}"] = getattr(getattr(rj, module), name)
CLASSES = {thing.__name__: thing for thing in PUBLIC.values() if inspect.isclass(thing)}
"""The public classes by their bare names, which the manual also uses."""

RESULTS = (
    "rj.Result rj.Estimate rj.ExactLaw rj.LongRun ExactLongRun rj.Study Scores rj.Sweep "
    "rj.Sensitivity rj.Tuning"
)
PAGES = {
    "reference/calls.md": (
        "Main calls",
        "rj.estimate rj.solve rj.long_run rj.study rj.sweep rj.sensitivity rj.tune rj.load "
        "rj.load_cycles rj.EstimationError",
    ),
    "reference/results.md": ("Results", RESULTS),
    "reference/models.md": ("Built-in models", "rj.models."),
    "reference/protocols.md": (
        "Writing a model",
        "rj.JumpModel Moves rj.Simulator rj.RegenerativeModel rj.Step rj.static rj.check_model",
    ),
    "reference/distributions.md": (
        "Distributions",
        "rj.distributions.Distribution rj.distributions.",
    ),
    "reference/samplers.md": (
        "Samplers",
        "rj.samplers.Sampler rj.samplers. rj.save_sampler rj.load_sampler",
    ),
    "reference/pure.md": (
        "Pure functions",
        "rj.simulate rj.Cycles rj.estimators. Efficiency Diagnostics rj.reweight Reweighted "
        "rj.relative_variance rj.estimator_variance",
    ),
    "reference/plots.md": ("Plots", "rj.plot."),
}
"""Each page's title, and its names in order. A name that ends in a dot stands for a whole module."""
COMMANDS = "reference/commands.md"

TERMS = """\
T is the [time until the target](../concepts.md#the-question) is first reached. *How it works* defines
[cycles, hits and regeneration](../concepts.md#cycles), [crude and weighted cycles, samplers and
weights](../concepts.md#samplers-and-weights), [ensembles and horizons](../concepts.md#splitting), and
[jump, listed and general models](../concepts.md#kinds-of-model)."""


def path_of(thing: Any) -> str:
    """Return where a function or a class is defined, which is also its anchor."""
    return f"{thing.__module__}.{thing.__qualname__}"


def _public_bases(kind: type) -> dict[str, type]:
    return {name: base for name, base in PUBLIC.items() if base in kind.__mro__[1:]}


def _members(kind: type) -> list[str]:
    """Return the methods and properties that have a docstring, but for those of a public base."""
    shown_elsewhere = {each for base in _public_bases(kind).values() for each in base.__mro__}
    names = []
    for owner in kind.__mro__:
        if owner in shown_elsewhere or not owner.__module__.startswith("regenjax"):
            continue
        for name, member in vars(owner).items():
            is_code = inspect.isroutine(member) or isinstance(
                member, property | functools.cached_property
            )
            if is_code and member.__doc__ and not name.startswith("_"):
                names.append(name)
    fields = [*getattr(kind, "_fields", ())]
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    return [name for name in dict.fromkeys(names) if name not in fields]


def _entry(name: str) -> str:
    """Return the directive for one public name."""
    thing = PUBLIC[name]
    options: dict[str, object] = {"heading": name, "toc_label": name.rpartition(".")[2]}
    if inspect.isclass(thing):
        options["members"] = _members(thing) or False
        options["inherited_members"] = options["members"]
        options["group_by_category"] = False
        options["merge_init_into_class"] = has_constructor(thing)
    return f"::: {path_of(thing)}\n    options: {json.dumps(options)}"


def has_constructor(kind: type) -> bool:
    """Return whether users call this class themselves, so that its signature is worth showing."""
    is_received = kind in HANDED_OUT or kind in [PUBLIC[name] for name in RESULTS.split()]
    is_base = inspect.isabstract(kind) or issubclass(kind, Exception)
    return not (is_received or is_base or kind is rj.models.Chain)


def further_members(kind: type) -> str:
    """Return a sentence on the public members that a class's own docstrings leave out, if any."""
    bases = _public_bases(kind)
    return f"It has the methods of `{next(iter(bases))}`." if bases else ""


def _expanded(names: str) -> Iterator[str]:
    for name in names.split():
        if name.endswith("."):
            yield from sorted(each for each in PUBLIC if each.startswith(name))
        else:
            yield name


def _flags(title: str, summary: str, flags: dict[str, str]) -> str:
    """Return a section of the page of commands. `flags` has the help of each, by its usage."""
    section = f"## {title}\n\n{summary[0].upper()}{summary[1:]}.\n"
    if flags:
        section += "\n| Argument | Meaning |\n|---|---|\n"
    for usage, text in flags.items():
        shown = usage if usage.startswith("-") else usage.split()[-1]
        section += f"| `{shown}` | {text.replace('%%', '%')} |\n"
    return section


def _commands() -> str:
    sections = ["# Commands\n\n[The command](../api.md#the-command) has examples.\n"]
    for command, (summary, flags) in arguments.COMMANDS.items():
        sections.append(_flags(f"regenjax {command}", summary, flags))
    shared = arguments.EVERYWHERE | {"-h, --help": "list the command's flags"}
    sections.append(_flags("Shared flags", "each command takes these too", shared))
    return "\n".join(sections)


def files() -> dict[str, str]:
    """Return the Markdown of each page, by its path in the site."""
    pages = {}
    for path, (title, names) in PAGES.items():
        entries = map(_entry, dict.fromkeys(_expanded(names)))
        pages[path] = "\n\n".join([f"# {title}", TERMS, *entries])
    return pages | {COMMANDS: _commands()}


def with_links(markdown: str) -> str:
    """Return the text with each public name in backquotes, such as `rj.solve`, linked to its entry."""

    def linked(found: re.Match[str]) -> str:
        name = found["name"]
        if name is None:
            return found[0]
        thing = PUBLIC.get(name) or CLASSES.get(name)
        return found[0] if thing is None else f"[{found[0]}][{path_of(thing)}]"

    left_alone = r"^ *```.*?^ *```|^#[^\n]*|\[[^\[\]]*\]\("  # code, headings and links
    pattern = rf"{left_alone}|`(?P<name>[\w.]+)`|`[^`]*`"
    return re.sub(pattern, linked, markdown, flags=re.DOTALL | re.MULTILINE)


def left_out(record: list[str], html: str) -> Iterator[str]:
    """Yield each name, in the record of public names, that the reference's HTML does not describe.

    A member is described if it has an entry, in its class or a public base, or if the text of one of
    those names it as an argument, as an attribute or in backquotes.
    """
    entries = {}
    for part in html.split("<h2 id=")[1:]:
        entries[part.split('"')[1]] = part.partition("</article>")[0]
    for line in record:
        name = line.partition("(")[0]
        if name.startswith("regenjax "):
            _, command, flag = name.split()
            text = entries.get(f"regenjax-{command}", "") + entries["shared-flags"]
            is_there = flag in re.findall(r"-[\w-]+", text)
        elif name in PUBLIC:
            is_there = path_of(PUBLIC[name]) in entries and bool(PUBLIC[name].__doc__)
        else:
            owner, _, member = name.rpartition(".")
            kinds = [PUBLIC[owner], *_public_bases(PUBLIC[owner]).values()]
            text = "".join(entries.get(path_of(kind), "") for kind in kinds)
            text = re.sub(r"<pre>.*?</pre>|</?(span|a)\b[^>]*>", "", text, flags=re.DOTALL)
            is_there = bool(re.search(rf'id="[\w.]+\.{member}"|<code>[\w,\s]*\b{member}\b', text))
        if not is_there:
            yield name
