"""A fault tree's events and gates, each read and checked by itself."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.distributions import Distribution, Erlang, Exponential
from regenjax.distributions.base import check_law

MOST_PHASES = 1000
"""The most Erlang phases that one event may have. It is a round number."""
LOGIC = ("vote", "pand", "por", "spare")
"""The kinds of gate that are up or down. The others only act on their children."""
DEPENDENCIES = ("fdep", "pdep")
REPAIR_UNITS = ("ru", "ru_f", "ru_p")
KINDS = {"and": "vote", "or": "vote", "wsp": "spare", "csp": "spare", "hsp": "spare"}
"""The kind of element that each of Galileo's plain words stands for."""
KINDS |= {x: x for x in ("pand", "por", "spare", "fdep", "seq", "mutex", *REPAIR_UNITS)}
KEYS = ("lambda", "life", "prob", "phases", "dorm", "repair", "interval", "res", "prio")
"""The attributes that a basic event may be given."""
_RUNS_ON = "; in a file, check for a missing semicolon"
_NUMBER = r"([0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?)"


class TreeError(ValueError):
    """A fault in one `element`, to which the reader of a file can add that element's line."""

    def __init__(self, element: str, cause: str) -> None:
        super().__init__(cause)
        self.element = element


class Event(NamedTuple):
    """A basic event, without its rates and laws. Those are the tree's parameters, and are kept apart."""

    name: str
    phases: int
    """How many exponential phases its lifetime has."""
    dorm: float | None
    """The factor on its rate while it stands by as a spare."""
    repaired: bool
    """Whether it has a repair rate or law."""
    interval: int
    """The phase from which an inspection notices it."""
    res: float
    """The chance that a failure is undone at once."""
    prio: float
    """Its priority in a repair unit `ru_p`."""
    prob: float | None = None
    """With no lifetime, the chance that it is down from the start; with one, that it can fail at all."""
    life: str | None = "rate"
    """What gives its lifetime: a `"rate"` or a `"law"`. None if it has only `prob`."""
    repair_by_law: bool = False

    @property
    def may_start_down(self) -> bool:
        return self.life is None and bool(self.prob)

    @property
    def may_be_immune(self) -> bool:
        return self.life is not None and self.prob not in (None, 1)


class Element(NamedTuple):
    """A gate, or any other element that has children."""

    name: str
    kind: str
    children: tuple[str, ...]
    number: float = 0
    """How many children bring a vote down; an Erlang inspection's phases; a fixed period; or the
    chance that a `pdep` acts."""


class ReadEvent(NamedTuple):
    """An event, with the rate or the law of each of its times."""

    event: Event
    failure: ArrayLike | Distribution | None
    repair: ArrayLike | Distribution | None


@contextlib.contextmanager
def about(name: str) -> Iterator[None]:
    """Return a context in which any `ValueError` becomes a `TreeError` that names this element."""
    try:
        yield
    except ValueError as error:
        raise TreeError(name, f"In {name!r}: {error}") from None


def _with_rates(table: dict[str, object]) -> dict[str, object]:
    """Return the table with exponential and Erlang laws as rates, which keep the tree a Markov chain."""
    life = table.get("life")
    repair = table.get("repair")
    if "life" in table and table.keys() & {"lambda", "phases"}:
        raise ValueError("life takes the place of lambda and phases. Give one or the other.")
    if isinstance(life, Exponential | Erlang):
        table |= {"lambda": life.rate, "phases": life.shape}
        del table["life"]
    if isinstance(repair, Exponential):
        table["repair"] = repair.rate
    return table


def read_event(name: str, given: object) -> ReadEvent:
    """Check and return an event that is given as a rate, a law, or a dict of `KEYS`."""
    with about(name):
        if not isinstance(given, Mapping):
            given = {"life" if isinstance(given, Distribution) else "lambda": given}
        table = _with_rates({valid.choice("key", key, KEYS): x for key, x in given.items()})
        if not table.keys() & {"lambda", "life", "prob"}:
            raise ValueError(
                "A basic event needs a failure rate. Give it lambda; or life, or prob."
            )
        life = check_law("life", table.pop("life")) if "life" in table else None
        by_law = isinstance(table.get("repair"), Distribution)
        repair_law = check_law("repair", table.pop("repair")) if by_law else None
        values = {key: valid.positive(key, x, zero=True) for key, x in table.items()}

        phases = valid.whole("phases", table.get("phases", 1))
        interval = valid.whole("interval", table.get("interval", phases))
        if not interval <= phases <= MOST_PHASES or values.get("res", 0) > 1:
            raise ValueError(
                f"It needs interval <= phases <= {MOST_PHASES:,}, and res of at most 1. The interval "
                "is the phase after which an inspection notices the event, and not a time."
            )
        if values.get("prob", 0) > 1:
            raise ValueError(
                f"prob is a chance, so it cannot be {values['prob']:g}. Write 5% as 0.05."
            )
        if "lambda" not in values and (values.get("res") or phases > 1):
            raise ValueError("res and phases go with lambda. Give that, or leave them out.")

        repair = repair_law or values.get("repair") or None
        life_from = None
        if life:
            life_from = "law"
        elif "lambda" in values:
            life_from = "rate"
        event = Event(
            name=name,
            phases=phases,
            dorm=values.get("dorm"),
            repaired=repair is not None,
            interval=interval,
            res=values.get("res", 0.0),
            prio=values.get("prio", 0.0),
            prob=values.get("prob"),
            life=life_from,
            repair_by_law=by_law,
        )
        return ReadEvent(event, life or values.get("lambda"), repair)


def read_gate(name: str, given: object) -> tuple[Element, float | None]:
    """Check a gate that is given as its word and its children.

    Return the gate, and its rate if it is an Erlang inspection.
    """
    with about(name):
        is_list = isinstance(given, list | tuple) and all(isinstance(x, str) for x in given)
        if not isinstance(given, list | tuple) or not is_list or len(given) < 2:
            raise ValueError(
                f'A gate is its kind and then its children, as ["and", "A", "B"], not {given!r}.'
            )
        word = given[0].lower()
        children = tuple(given[1:])
        if len(set(children)) < len(children):
            raise ValueError(f"A child is named twice. Name it once{_RUNS_ON}.")
        vote = re.fullmatch(r"([0-9]{1,9})of([0-9]{1,9})|vot([0-9]{1,9})", word)
        if vote:
            least = int(vote[1] or vote[3])
            of = int(vote[2] or len(children))
            if not 1 <= least <= of == len(children):
                raise ValueError(
                    f"A gate {word} does not fit its {len(children)} children. Correct one or the "
                    f"other{_RUNS_ON}."
                )
            return Element(name, "vote", children, least), None
        dependency = re.fullmatch(rf"pdep={_NUMBER}", word)
        if dependency:
            chance = float(dependency[1])
            if chance > 1:
                raise ValueError(
                    f"A pdep acts with a chance, which cannot be {chance:g}. Correct it."
                )
            return Element(name, "pdep", children, chance), None
        inspection = re.fullmatch(rf"([0-9]{{1,3}})?insp{_NUMBER}", word)
        if inspection:
            number = valid.positive("An inspection's rate or period", float(inspection[2]))
            if inspection[1] is None:
                return Element(name, "periodic", children, number), None
            phases = valid.whole("Its phases", int(inspection[1]))
            return Element(name, "inspection", children, phases), number
        examples = ["2of3", "vot2", "pdep=0.5", "2insp4", "insp0.5"]
        valid.choice("kind of gate", word, [*KINDS, *examples])
        number = {"and": len(children), "or": 1}.get(word, 0)
        return Element(name, KINDS[word], children, number), None
