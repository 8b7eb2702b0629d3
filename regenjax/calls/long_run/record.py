"""What `rj.long_run` returns, and its file format."""

from typing import Any

import numpy as np

from regenjax.basics import valid
from regenjax.basics.backend import z_score
from regenjax.basics.caller import Signposts, of_first_hit
from regenjax.basics.display import Summary, described, interval_cells
from regenjax.basics.extras import to_frame
from regenjax.basics.laws.report import INTERVAL, LONG_RUN, long_run_report, long_run_rows
from regenjax.basics.pytree import replaced
from regenjax.checks.warning import WarningText, kinds_of, restored
from regenjax.estimators.interval import Estimate, annotated
from regenjax.estimators.long_run import DOWN, ENTRIES, LENGTH, Means
from regenjax.io.store import archive, export, stored

FORMAT_VERSION = 1
PLAIN = ("choice", "seed", "cycles", "crude_fraction", "seconds", "versions")
"""The attributes that a file holds as they are."""


class LongRun(Summary, Signposts):
    """What a process does in the long run, as it goes on past its target.

    Each measure comes as an `Estimate`, and takes a confidence `level`.

    Attributes:
        warnings: reasons not to trust it, in plain words, each with a `.kind`.
        model, sampler, choice, seed, cycles, crude_fraction, seconds, versions: as in a `Result`.
    """

    _elsewhere = of_first_hit("rj.estimate(model)") | {"availability": "1 - unavailability()"}

    def __init__(
        self, means: Means, model: Any, sampler: Any, warnings: list[WarningText], **run: Any
    ) -> None:
        self._means = means
        self.model = model
        self.sampler = sampler
        self.warnings = warnings
        self.choice = run["choice"]
        self.seed = run["seed"]
        self.cycles = run["cycles"]
        self.crude_fraction = run["crude_fraction"]
        self.seconds = run["seconds"]
        self.versions = run["versions"]

    def _ratio(self, top: int, bottom: int, level: float) -> Estimate:
        """Return the estimate of one of a cycle's means over another."""
        z = float(z_score(valid.probability("level", level)))
        return annotated(self._means.ratio(top, bottom, z), {}, self.warnings)

    def unavailability(self, *, level: float = 0.95) -> Estimate:
        """Return the estimate of the long-run share of the time that is spent in the target."""
        found = self._ratio(DOWN, LENGTH, level)
        return replaced(
            found,
            value=np.minimum(found.value, 1.0),
            low=np.minimum(found.low, 1.0),
            high=np.minimum(found.high, 1.0),
        )

    def frequency(self, *, level: float = 0.95) -> Estimate:
        """Return the estimate of how often the target is entered, per unit of time."""
        return self._ratio(ENTRIES, LENGTH, level)

    def mean_down_time(self, *, level: float = 0.95) -> Estimate:
        """Return the estimate of the mean length of one stay in the target."""
        return self._ratio(DOWN, ENTRIES, level)

    def to_frame(self, *, level: float = 0.95) -> Any:
        """Return a pandas data frame of the unavailability, the frequency and the mean down time."""
        return to_frame(long_run_rows(long_run_report(self, level=level)))

    def to_csv(self, path: archive.PathLike, *, level: float = 0.95) -> None:
        """Write the rows of `to_frame`."""
        export.write_csv(path, long_run_rows(long_run_report(self, level=level)))

    def save(self, path: archive.PathLike) -> None:
        """Write it, in a versioned format with no pickle."""
        arrays = self._means._asdict()
        header = {name: getattr(self, name) for name in PLAIN}
        header |= {"warnings": self.warnings, "kinds": kinds_of(self.warnings)}
        for name, value in (("model", self.model), ("sampler", self.sampler)):
            header[name] = {"stored": stored.encode(value, arrays), "description": repr(value)}
        archive.save(path, "long run", FORMAT_VERSION, header, arrays)

    @classmethod
    def load(cls, path: archive.PathLike) -> "LongRun":
        """Return a saved one. A model or sampler with your own code in it is only its description."""

        def build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> LongRun:
            def restore(name: str) -> Any:
                kept = header[name]
                return stored.decode_or_describe(kept["stored"], arrays, kept["description"])

            means = Means(*(arrays[x] for x in Means._fields))
            warnings = restored(header["warnings"], header["kinds"])
            run = {name: header[name] for name in PLAIN}
            return cls(means, restore("model"), restore("sampler"), warnings, **run)

        return archive.unpack(archive.read_bytes(path), path, "long run", FORMAT_VERSION, build)

    def _summary(self) -> tuple[str, list[list[str]], list[WarningText]]:
        report = long_run_report(self)
        rows = [
            [label, *interval_cells(*(report[name][x] for x in INTERVAL))]
            for name, label in LONG_RUN.items()
        ]
        model = described(self.model)
        sampler = described(self.sampler)
        title = f"Long run of {model}\n{self.cycles:,} cycles; sampler {sampler}: {self.choice}"
        return title, [["", "estimate", "std. error", "95% low", "95% high"], *rows], self.warnings
