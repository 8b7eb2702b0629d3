"""All that a `Result` rests on, and its file format."""

from typing import Any, NamedTuple

import numpy as np

from regenjax.checks.warning import WarningText, kinds_of, restored
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.ensembles import EnsembleLaw, Ensembles
from regenjax.estimators.sample import Sample
from regenjax.estimators.tally import Part, Tally
from regenjax.io.store import archive, stored

FORMAT_VERSION = 2
"""Version 1 had only results of cycles, and none of the fields that have defaults."""
CLASSES = stored.STORABLE | {
    kind.__name__: kind for kind in (Cycles, Sample, Tally, Part, Ensembles)
}
QuickHits = tuple[np.ndarray, list[Cycles]]
"""The cycles of one sampler for quick hits: for each stage, the time that they suit, and the cycles.

It is a plain tuple, since files hold it as one.
"""


class RunRecord(NamedTuple):
    """A finished run. `Result` describes the fields that it shows under the same names."""

    model: Any
    """The model; or its description, if it was loaded and had a user's code in it."""
    sampler: Any
    """The sampler; or its description, in the same case."""
    choice: str
    seed: int
    seconds: float
    versions: dict[str, str]
    warnings: list[WarningText]
    sample: Sample
    crude: Cycles
    weighted: Cycles
    """`sample`, `crude` and `weighted` are None if the run has `ensembles`."""
    fewest_steps: int | None
    """The fewest steps on any path to the target, if the states are listed."""
    by_topic: dict[str, str]
    """Those of the warnings that concern one answer. A file calls them doubts, and may have none."""
    quick: list[QuickHits]
    """Cycles that are run when a short time is first asked about, or on saving. A file may have none."""
    horizon: float | None = None
    continued: bool = False
    """Whether the law goes on past the horizon, if it has one."""
    ensembles: Ensembles | None = None
    """The ensembles that ran to the horizon, in place of cycles."""
    discrete: bool = False
    missions: dict[float, Ensembles | None] | None = None
    """The further ensembles that were run for short times, by their horizons. None if it may run none."""
    left_out: float = 0.0
    """The share of the hits that the sampler's region lacks. Only the `sample` is put right for it."""

    @property
    def law(self) -> EnsembleLaw | None:
        """The law that its ensembles give, if it has those."""
        if self.ensembles is None or self.horizon is None:
            return None
        return EnsembleLaw(self.ensembles, self.horizon, self.discrete, self.continued)

    @property
    def uncalibrated_error(self) -> np.float64:
        """The relative error to add to answers from the kept or quick cycles, for what the region lacks."""
        return np.hypot(self.sample.unexplored, self.left_out)

    def save(self, path: archive.PathLike) -> None:
        arrays: dict[str, np.ndarray] = {}
        fields = self._asdict().items()
        header = {name: stored.encode(value, arrays, CLASSES) for name, value in fields}
        header["doubts"] = header.pop("by_topic")
        header["kinds"] = kinds_of(self.warnings)
        header["descriptions"] = {"model": repr(self.model), "sampler": repr(self.sampler)}
        archive.save(path, "result", FORMAT_VERSION, header, arrays)

    @classmethod
    def load(cls, path: archive.PathLike) -> "RunRecord":
        """Read a record of this version or an older one."""

        def build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> RunRecord:
            def field(name: str) -> Any:
                description = header["descriptions"].get(name)
                return stored.decode_or_describe(header[name], arrays, description, CLASSES)

            header["by_topic"] = header.get("doubts", {"dict": []})
            header.setdefault("quick", {"list": []})
            record = cls(**{name: field(name) for name in cls._fields if name in header})
            if record.ensembles is None:
                record = record._replace(discrete=record.crude.discrete)
            return record._replace(warnings=restored(record.warnings, header.get("kinds")))

        return archive.unpack(archive.read_bytes(path), path, "result", FORMAT_VERSION, build)
