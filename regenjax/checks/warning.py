"""A warning: a string with a kind."""

from collections.abc import Sequence

_FIRST_WORDING = {
    "The estimates are biased. ": "wrong_weights",
    "Tuning found nothing": "tuning_failed",
    "network did not learn": "tuning_failed",
    "all but misses a route": "lost_route",
    "never moves from state": "blind_spot",
    "has infinite variance": "infinite_variance",
    "budget ran out": "budget_spent",
    "too few for a reliable": "few_hits",
    "are very uneven": "uneven_weights",
    "standard errors from the exact": "far_from_exact",
    "seldom draw": "rare_draws",
    "very heavy tail": "heavy_lengths",
    "approximation does not hold": "closed_form_bias",
    "decide the upper tail": "long_cycles",
    "The law jumps": "sharp_law",
    "Few cycles or none": "few_short_cycles",
}
"""The kind of each warning of version 0.1, whose files hold no kinds, by words that it contains.

These are that version's words, and need not follow today's.
"""


class WarningText(str):
    """A reason not to trust a result, in plain words. Programs test its `kind`."""

    kind: str


def warning(text: str, kind: str) -> WarningText:
    """Return the text as a warning of this kind."""
    made = WarningText(text)
    made.kind = kind
    return made


def kinds_of(warnings: Sequence[str]) -> list[str]:
    """Return the kind of each warning. It is "other" for a plain string that a user has added."""
    return [getattr(each, "kind", "other") for each in warnings]


def restored(texts: Sequence[str], kinds: Sequence[str] | None) -> list[WarningText]:
    """Return the warnings of a stored file, whose `kinds` are None if it is from version 0.1."""
    if not kinds:
        kinds = [_kind_by_wording(text) for text in texts]
    return [warning(text, kind) for text, kind in zip(texts, kinds, strict=True)]


def _kind_by_wording(text: str) -> str:
    for words, kind in _FIRST_WORDING.items():
        if words in text:
            return kind
    return "other"
