"""Resuming a study from a file, and refusing a file that belongs to another."""

import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from regenjax.calls.study.hosts import Terminated, from_first_host
from regenjax.calls.study.outcome import Outcome
from regenjax.calls.study.record import Study, environment
from regenjax.io.store import archive

SECONDS_BETWEEN = 5.0
"""The most work that a crash loses. Writing takes a few milliseconds."""


class Checkpoint:
    """A file that process 0 alone reads and writes, so hosts need no shared disk. None for none."""

    def __init__(self, path: archive.PathLike | None) -> None:
        self.path = None if path is None else Path(path)
        self.written = -np.inf

    def refuse(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It was left untouched. Run the study as it was "
            "first run, or name another file."
        )

    def content(self) -> bytes:
        """What the file holds, on every host; nothing if there is none yet."""
        path = self.path
        if path is None:
            return b""
        archive.refuse_table_name(path)  # before the run, and not after it

        def read() -> bytes:
            if not path.exists() and not os.access(path.parent, os.W_OK):
                raise ValueError(
                    f"Cannot write the checkpoint {path}. Check that its folder exists."
                )
            if not path.exists():
                return b""
            return archive.read_bytes(path) or b"empty"  # so that an empty file is refused

        return from_first_host(read)

    def stored(self) -> Study | None:
        content = self.content()
        return Study._unpack(content, self.path) if content and self.path else None

    def save(self, study: Study) -> None:
        assert self.path is not None
        study.save(self.path)

    def read(self, settings: Mapping[str, object], replications: int) -> Study | None:
        """The study so far, if there is one and it is this study."""
        study = self.stored()
        if study is None:
            return None
        for name, value in settings.items():
            if name != "model" and study.settings.get(name) != value:  # its wording may change
                what = name.removesuffix("_digest")
                raise self.refuse(f"is of another study: its {what} differs")
        if study.replications > replications:
            raise self.refuse(
                f"already holds {study.replications:,} replications, more than were asked for"
            )
        return study

    def resume(self, study: Study, truth: np.ndarray, first: np.ndarray) -> Study:
        """The study to go on from, unless the truth or replication 0 shows an edit to a user's code.

        In another environment a seed may give other draws, so replication 0 is not compared. It is
        noted afresh, for the next time. The scores keep the stored one.
        """
        if not np.allclose(truth, study._arrays["truth"], rtol=1e-6, atol=0, equal_nan=True):
            raise self.refuse("is of another study: its true values differ")
        comparable = "first" in study._arrays and study._header.get("environment") == environment()
        if comparable and not np.allclose(
            first, study._arrays["first"], rtol=1e-4, atol=0, equal_nan=True
        ):
            raise self.refuse(
                "is of another study: the code of its model, sampler or methods differs"
            )
        return study._continued_here(first)

    def extend(
        self, study: Study, replications: int, rounds: Iterable[Outcome], bar: tqdm
    ) -> Study:
        """The study with these outcomes, written as they come, and also if it is interrupted."""
        study = study._aiming_at(replications)
        clock = time.perf_counter()
        try:
            for outcome in rounds:
                started = clock
                clock = time.perf_counter()
                study = study._after(outcome, clock - started)
                self.write(study, now=study.replications == replications)
                bar.update(len(outcome.value))
        except (KeyboardInterrupt, ConnectionError, Terminated):
            if self.path is not None and jax.process_index() == 0:
                self.save(study)
            raise
        return study

    def write(self, study: Study, *, now: bool = False) -> None:
        """Write the study if it is time to. Every host must call this, and gets any error."""

        def save() -> bytes:
            if self.path is not None and (now or time.monotonic() > self.written + SECONDS_BETWEEN):
                self.save(study)
                self.written = time.monotonic()
            return b""

        if self.path is not None:
            from_first_host(save)
