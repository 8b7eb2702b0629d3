"""Model files in TOML: `model` names a class, and the other keys are its arguments."""

import contextlib
import dataclasses
import functools
import inspect
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import numpy as np

from regenjax import distributions, models
from regenjax.basics import valid
from regenjax.distributions.base import scale_of
from regenjax.io.readers.base import Clues, Format, Sign
from regenjax.io.readers.graph import Arcs, Graph, is_name_or_number
from regenjax.io.readers.names import Numbering
from regenjax.io.readers.options import Options, time_kind
from regenjax.io.text.lines import at_line, naming
from regenjax.io.text.toml_text import decimal_comma_hint, line_of_key, parse_toml
from regenjax.models.base import Model

VERSION = 1
"""The newest version of the format that is read."""
_LAWS = [name for name in distributions.__all__ if name != "Distribution"]
_RECIPROCALS = {"mttf": "failure_rate", "mtbf": "failure_rate", "mttr": "repair_rate"}
"""Mean times that users give by mistake, each with the rate that is wanted in its place."""
_MODEL_KEY = r"""(?im)^[^\S\n]*+["']?model["']?[^\S\n]*+="""

Built = TypeVar("Built")
Table = dict[str, object]
"""A TOML table, whose values are still unchecked."""


def parse_model(text: str, options: Options | None = None) -> Model:
    """Return the model that a TOML document describes."""

    def build(text: str) -> Model:
        try:
            return _Document(text, options or Options()).model()
        except RecursionError:
            raise ValueError("Lists or tables are nested too deeply. Flatten them.") from None

    try:
        return build(text)
    except ValueError as error:
        hint = decimal_comma_hint(text, str(error), functools.partial(_fault_of, build))
        raise ValueError(f"{error}{hint}") from None


def _fault_of(build: Callable[..., object], *arguments: object) -> str | None:
    """Try a correction quietly: return the message that `build` raises, or None if it succeeds."""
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

    def model(self) -> Model:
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
        builder: Callable[..., Model]
        if name == "Chain":
            builder = functools.partial(_chain, self.options)
        else:
            builder = getattr(models, name)
            self.options.refuse(
                f"the model {name}, which has its own", "target", "start", "avoid", "normalise"
            )
        try:
            model = self._build(name, builder, table)
        except ValueError:
            self._refuse_misplaced_keys(name, builder, table)
            raise
        self.options.settle_time(getattr(model, "time", "continuous"))
        return model

    def _refuse_misplaced_keys(
        self, name: str, builder: Callable[..., Model], table: Table
    ) -> None:
        """Name a key that is written below a [heading], if the model builds once it is moved up.

        In TOML such a key belongs to the heading's table, which is easy to miss. Under a repeated
        [[heading]], it belongs to the last of the tables.
        """
        parameters = inspect.signature(builder).parameters
        for heading, value in table.items():
            inner = value[-1] if isinstance(value, list) and value else value
            if not isinstance(inner, dict):
                continue
            suspects = [key for key in inner if key.lower() in parameters]
            for moved in _all_or_all_but_one(suspects):
                rest = {key: entry for key, entry in inner.items() if key not in moved}
                mended = dict(table)
                mended[heading] = [*value[:-1], rest] if isinstance(value, list) else rest
                mended |= {key.lower(): inner[key] for key in moved}
                if _fault_of(self._build, name, builder, mended) is None:
                    key = moved[0].lower()
                    with self._about(key):
                        raise ValueError(
                            f"{key} is inside the table {heading}. Move it above every [heading]."
                        )

    def _build(self, name: str, builder: Callable[..., Built], table: Table) -> Built:
        """Return what a constructor makes of a table's keys. Refuse any that is unknown or missing."""
        parameters = inspect.signature(builder).parameters
        arguments = {}
        for key, value in table.items():
            rate = _RECIPROCALS.get(key)
            if rate in parameters:
                with self._about(key):
                    raise ValueError(f"Give {rate} in place of {key}, such as {rate} = 1/2000.")
            parameter = self._choose(f"key for {name}:", key, parameters, key)
            if parameter in arguments:
                raise ValueError(f"{parameter} is given twice, in two spellings. Remove one.")
            arguments[parameter] = self._value(key, value)
        required = [key for key, p in parameters.items() if p.default is p.empty]
        missing = [key for key in required if key not in arguments]
        if missing:
            raise ValueError(f"{name} needs a value for {', '.join(missing)}.")
        try:
            with self._about():
                return builder(**arguments)
        except (TypeError, OverflowError) as error:
            raise ValueError(f"{name} cannot take these values ({error}). Check them.") from None

    def _value(self, key: str, value: object) -> object:
        """Return the value with its keys in lower case, and its laws built, at any depth."""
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
            builder = _from_mean(law) if "mean" in table else law
            return self._build(name, builder, table)

    def _choose(self, what: str, word: object, options: Collection[str], key: str) -> str:
        """Return the option that `word` spells, whatever its letter case and hyphens."""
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
            first_word = str(error).partition(" ")[0]
            line = line_of_key(self.text, key or first_word)
            if line:
                raise at_line(line, str(error)) from None
            raise


def _all_or_all_but_one(keys: list[str]) -> list[list[str]]:
    """Return the keys, and then the keys less each in turn. No list that is returned is empty."""
    subsets = [keys]
    for left_out in keys:
        subsets.append([key for key in keys if key != left_out])
    return [subset for subset in subsets if subset]


def _from_mean(law: type[distributions.Distribution]) -> Callable[..., distributions.Distribution]:
    """Return `law.from_mean`, with a signature that names the keys which go with a mean."""
    parameters = [inspect.Parameter("mean", inspect.Parameter.KEYWORD_ONLY)]
    for parameter in inspect.signature(law).parameters.values():
        if parameter.name == scale_of(law):  # which the mean decides
            parameter = parameter.replace(default=None)
        parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    builder: Any = functools.partial(law.from_mean)  # No type of callable has `__signature__`.
    builder.__signature__ = inspect.Signature(parameters)
    return builder


def _folded(word: str) -> str:
    """Return the word without its letter case, spaces, hyphens, slashes and underscores."""
    return re.sub(r"[\s_/-]", "", unicodedata.normalize("NFKC", word).casefold())


def _lower_keys(table: Table) -> Table:
    lowered: Table = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise ValueError(f"{key} is given twice, in two letter cases. Remove one.")
        lowered[key.lower()] = value
    return lowered


def _chain(
    options: Options,
    /,
    transitions: object,
    time: object = None,
    target: object = None,
    start: object = None,
    avoid: object = None,
) -> models.Chain:
    """Return a chain from `[from, to, rate]` triples. The first state named is the default start.

    The parameters after `options` are the file's keys. An option of the same name overrides a key,
    except for `time`, where they must agree.
    """
    if not isinstance(transitions, list) or not transitions:
        raise ValueError('transitions must be a list such as [["up", "down", 0.01], ...].')
    numbering = Numbering()
    sources = []
    dests = []
    rates = []
    for move in transitions:
        is_triple = isinstance(move, list) and len(move) == 3
        if not is_triple or not all(map(is_name_or_number, move[:2])):
            raise ValueError(f"Each of the transitions must be [from, to, rate], not {move!r}.")
        source, dest, rate = move
        rates.append(valid.positive(f"The rate of {move!r}", rate, zero=True))
        sources.append(numbering[str(source)])
        dests.append(numbering[str(dest)])
    moves = Arcs(np.array(sources), np.array(dests), np.array(rates))
    numbering.check_slips(moves.source, moves.dest, lambda row: f"In {transitions[row]!r}")
    stated = None if time is None else time_kind(time)
    graph = Graph(len(numbering.names), moves, stated, names=numbering.names)
    options = dataclasses.replace(
        options,
        target=target if options.target is None else options.target,
        start=start if options.start is None else options.start,
        avoid=avoid if options.avoid is None else options.avoid,
    )
    return graph.chain(options)


def _has_model_key(clues: Clues) -> bool:
    return bool(re.search(_MODEL_KEY, clues.head))


def _opens_with_key(clues: Clues) -> bool:
    return bool(re.match(r"[\w-]+\s*=", clues.opening))


FORMAT = Format(
    name="a TOML model",
    title="TOML models",
    read=lambda source, options: parse_model(source.text, options),
    signs={Sign.KEYWORD: _has_model_key, Sign.GUESS: _opens_with_key},
    suffixes=(".toml",),
)
