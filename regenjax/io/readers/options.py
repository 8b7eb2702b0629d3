"""The options of `rj.load`, and the rule that none is ignored."""

import dataclasses

from regenjax.basics import valid

TIMES = ("continuous", "discrete")
SPECIAL = ("labels", "constants", "listed", "rules", "normalise")
"""The options that apply only to some formats. Each `Format` names those that it takes."""


def time_kind(time: object) -> str:
    """Return `"continuous"` or `"discrete"`, given either in any letter case."""
    word = time.strip().lower() if isinstance(time, str) else time
    if str(word)[:1].isdecimal():
        raise ValueError(
            f"time= (--time) is continuous or discrete, not {time!r}. For a mission time, use "
            "cdf(t) or --at."
        )
    return valid.choice("kind of time", word, TIMES)


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user passed to `rj.load` beside the path. None stands for an option left out.

    Those typed as `object` are still unchecked: the reader that uses one checks it.
    """

    target: object = None
    time: str | None = None
    labels: object = None
    start: object = None
    constants: object = None
    encoding: str | None = None
    avoid: object = None
    listed: bool | None = None
    rules: object = None
    normalise: bool | None = None

    def refuse(self, kind: str, *names: str) -> None:
        """Refuse the options in `names`, which mean nothing for this kind of file."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{name}= (--{name}) does not apply to {kind}. Leave it out.")

    def settle_time(self, stated: str | None) -> str:
        """Return the kind of time, as the file states it or the user does. They must not disagree."""
        if stated and self.time not in (None, stated):
            raise ValueError(
                f'The model is in {stated} time, which contradicts time="{self.time}" '
                f"(--time {self.time}). Leave the option out, or correct the file."
            )
        time = stated or self.time
        if time:
            return time
        raise ValueError(
            "The file does not say whether its values are rates or probabilities. Pass "
            'time="continuous" (--time continuous) for rates, or time="discrete" '
            "(--time discrete) for probabilities."
        )
