"""Model files in TOML: `model` names a class, and the other keys are its arguments."""

import contextlib
import dataclasses
import functools
import inspect
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from regenjax import distributions, models
from regenjax.basics import valid
from regenjax.distributions.base import scale_of
from regenjax.io.readers.graph import Graph
from regenjax.io.readers.names import Numbering
from regenjax.io.readers.options import Options, time_kind
from regenjax.io.text.lines import at_line, naming
from regenjax.io.text.toml_text import decimal_comma_hint, line_of_key, parse_toml

VERSION = 1
_LAWS = [name for name in distributions.__all__ if name != "Distribution"]
_RECIPROCALS = {"mttf": "failure_rate", "mtbf": "failure_rate", "mttr": "repair_rate"}


def parse_model(text: str, options: Options | None = None) -> Any:
    """The model that a TOML document describes."""

    def build(text: str) -> Any:
        try:
            return _Document(text, options or Options()).model()
        except RecursionError:
            raise ValueError("Lists or tables are nested too deeply. Flatten them.") from None

    try:
        return build(text)
    except ValueError as error:
        hint = decimal_comma_hint(text, str(error), functools.partial(_fault_of, build))
        raise ValueError(f"{error}{hint}") from None


def _fault_of(build: Callable[..., Any], *arguments: Any) -> str | None:
    """What would be wrong after some mending, if anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            build(*arguments)
    except ValueError as error:
        return str(error)
    return None


@dataclasses.dataclass(frozen=True)
class _Document:
    """Builds objects from a document's tables, and keeps its text to name the line of a key."""

    text: str
    options: Options

    def model(self) -> Any:
        table = _lower_keys(parse_toml(self.text))
        with self._about("version"):
            version = valid.whole("version", table.pop("version", VERSION))
        if version > VERSION:
            raise ValueError(
                "The file is of a newer version than this regenjax reads. Upgrade regenjax."
            )
        if "model" not in table:
            raise ValueError(
                'Add a line such as model = "HRMS", above any [table]. The models are '
                f"{', '.join(models.__all__)}."
            )
        name = self._choose("model", table.pop("model"), models.__all__, "model")
        chain = functools.partial(_chain, self.options)
        builder = chain if name == "Chain" else getattr(models, name)
        if name != "Chain":
            self.options.refuse(
                f"the model {name}, which has its own", "target", "start", "avoid", "normalise"
            )
        try:
            model = self._build(name, builder, table)
        except ValueError:
            self._blame_strays(name, builder, table)
            raise
        self.options.settle_time(getattr(model, "time", "continuous"))
        return model

    def _blame_strays(self, name: str, builder: Callable[..., Any], table: dict[str, Any]) -> None:
        """A key that is written below a [heading] belongs to that table, which is easy to miss."""
        own = inspect.signature(builder).parameters
        for heading, value in table.items():
            *others, last = value if isinstance(value, list) and value else [value]
            keys = [key for key in last if key.lower() in own] if isinstance(last, dict) else []
            for moved in filter(None, [keys, *([x for x in keys if x != kept] for kept in keys)]):
                rest = {key: entry for key, entry in last.items() if key not in moved}
                mended = {heading: rest if last is value else [*others, rest]}
                mended |= {key.lower(): last[key] for key in moved}
                if _fault_of(self._build, name, builder, table | mended) is None:
                    with self._about(key := moved[0].lower()):
                        raise ValueError(
                            f"{key} is inside the table {heading}. Move it above every [heading]."
                        )

    def _build(self, name: str, builder: Callable[..., Any], table: dict[str, Any]) -> Any:
        """Call a constructor with a table's keys, pointing out any that is unknown or missing."""
        parameters = inspect.signature(builder).parameters
        arguments = {}
        for key, value in table.items():
            if (rate := _RECIPROCALS.get(key)) in parameters:
                with self._about(key):
                    raise ValueError(f"Give {rate} in place of {key}, such as {rate} = 1/2000.")
            parameter = self._choose(f"key for {name}:", key, parameters, key)
            if parameter in arguments:
                raise ValueError(f"{parameter} is given twice, in two spellings. Remove one.")
            arguments[parameter] = self._value(key, value)
        required = [key for key, p in parameters.items() if p.default is p.empty]
        if missing := [key for key in required if key not in arguments]:
            raise ValueError(f"{name} needs a value for {', '.join(missing)}.")
        try:
            with self._about():
                return builder(**arguments)
        except (TypeError, OverflowError) as error:
            raise ValueError(f"{name} cannot take these values ({error}). Check them.") from None

    def _value(self, key: str, value: Any) -> Any:
        """A value with its keys in lower case, and its laws built, at any depth."""
        if isinstance(value, list):
            return [self._value(key, entry) for entry in value]
        if not isinstance(value, dict) or key in ("start", "gates"):  # whose keys are names
            return value
        if key == "events":
            return {name: self._value(f"the event {name}", entry) for name, entry in value.items()}
        table = _lower_keys(value)
        if "law" not in table:
            return {inner: self._value(inner, entry) for inner, entry in table.items()}
        with naming(f"In {key}"):
            name = self._choose("law", table.pop("law"), _LAWS, "law")
            law = getattr(distributions, name)
            return self._build(name, _from_mean(law) if "mean" in table else law, table)

    def _choose(self, what: str, word: Any, options: Collection[str], key: str) -> str:
        """The option that `word` spells, whatever its letter case and hyphens."""
        spellings = {_folded(option): option for option in options}
        if isinstance(word, str):
            word = spellings.get(_folded(word), word)
        with self._about(key):
            return valid.choice(what, word, options)

    @contextlib.contextmanager
    def _about(self, key: str | None = None) -> Iterator[None]:
        """Name the line of `key` in any message. A constructor's message opens with its key."""
        try:
            yield
        except ValueError as error:
            if line := line_of_key(self.text, key or str(error).partition(" ")[0]):
                raise at_line(line, str(error)) from None
            raise


def _from_mean(law: Any) -> Callable[..., Any]:
    """`law.from_mean`, with a signature that names the keys which go with a mean."""
    keys = list(inspect.signature(law).parameters.values())
    builder: Any = functools.partial(law.from_mean)
    mean = inspect.Parameter("mean", inspect.Parameter.KEYWORD_ONLY)
    keys = [key.replace(default=None) if key.name == scale_of(law) else key for key in keys]
    builder.__signature__ = inspect.Signature([mean, *(x.replace(kind=mean.kind) for x in keys)])
    return builder


def _folded(word: str) -> str:
    return re.sub(r"[\s_/-]", "", unicodedata.normalize("NFKC", word).casefold())


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise ValueError(f"{key} is given twice, in two letter cases. Remove one.")
        lowered[key.lower()] = value
    return lowered


def _chain(
    options: Options,
    /,
    transitions: Any,
    time: Any = None,
    target: Any = None,
    start: Any = None,
    avoid: Any = None,
) -> models.Chain:
    """A chain from `[from, to, rate]` triples. The first state named is the default start."""
    if not isinstance(transitions, list) or not transitions:
        raise ValueError('transitions must be a list such as [["up", "down", 0.01], ...].')
    numbering = Numbering()
    ends = []
    rates = []
    for move in transitions:
        if not isinstance(move, list) or len(move) != 3 or not all(map(_is_name, move[:2])):
            raise ValueError(f"Each of the transitions must be [from, to, rate], not {move!r}.")
        rates.append(valid.positive(f"The rate of {move!r}", move[2], zero=True))
        ends.append([numbering[str(state)] for state in move[:2]])
    source, dest = np.transpose(ends)
    numbering.check_slips(source, dest, lambda row: f"In {transitions[row]!r}")
    stated = None if time is None else time_kind(time)
    names = numbering.names
    target = target if options.target is None else options.target
    start = start if options.start is None else options.start
    avoid = avoid if options.avoid is None else options.avoid
    graph = Graph(len(names), (source, dest, np.array(rates)), stated, names=names)
    return graph.chain(dataclasses.replace(options, target=target, start=start, avoid=avoid))


def _is_name(state: Any) -> bool:
    return isinstance(state, str | int) and not isinstance(state, bool)
