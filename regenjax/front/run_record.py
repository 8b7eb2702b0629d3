"""All that a `Result` rests on, and its file format."""

from typing import Any, NamedTuple

import numpy as np

from regenjax.cycles import Cycles
from regenjax.estimators.sample import Sample
from regenjax.estimators.tally import Part, Tally
from regenjax.io import archive, stored

FORMAT_VERSION = 1
CLASSES = stored.STORABLE | {kind.__name__: kind for kind in (Cycles, Sample, Tally, Part)}


class RunRecord(NamedTuple):
    """A finished run."""

    model: Any
    sampler: Any
    choice: str
    seed: int
    seconds: float
    versions: dict[str, str]
    warnings: list[str]
    sample: Sample
    crude: Cycles
    weighted: Cycles
    fewest_steps: int | None
    """On any path to the target, where the states are listed."""
    doubts: dict[str, str]
    """Those of the warnings that concern one answer, by topic. A file need not have any."""

    def save(self, path: archive.PathLike) -> None:
        arrays: dict[str, np.ndarray] = {}
        header = {
            name: stored.encode(value, arrays, CLASSES) for name, value in self._asdict().items()
        }
        header["descriptions"] = {"model": repr(self.model), "sampler": repr(self.sampler)}
        archive.save(path, "result", FORMAT_VERSION, header, arrays)

    @classmethod
    def load(cls, path: archive.PathLike) -> "RunRecord":
        def build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> RunRecord:
            def field(name: str) -> Any:
                try:
                    return stored.decode(header[name], arrays, None, CLASSES)
                except stored.NeedsTemplate:
                    return header["descriptions"][name]

            header.setdefault("doubts", {"dict": []})
            return cls(*map(field, cls._fields))

        return archive.unpack(archive.read_bytes(path), path, "result", FORMAT_VERSION, build)
