"""A folder of compiled programs, in which no damage or accident costs more than time.

JAX's own store writes an entry in place and never replaces it, so a torn one stays torn. Under
zstd it has no checksum, and its bound on size needs another package.
"""

import contextlib
import hashlib
import os
import platform
import stat
import sys
import tempfile
from pathlib import Path

MOST_BYTES = 256 * 2**20
"""The most bytes that the folder holds once a command has ended. It is a round number."""
SUFFIX = ".program"
CHECKSUM_BYTES = hashlib.sha256().digest_size


def machine() -> str:
    """Return a description of the processor, which machine code must fit, and of the Python."""
    wanted = ("model name", "flags", "Features", "CPU implementer", "CPU part")
    try:
        lines = Path("/proc/cpuinfo").read_text("ascii", "replace").splitlines()
    except OSError:
        lines = []
    processor = sorted({line for line in lines if line.startswith(wanted)}) or [platform.node()]
    return repr((sys.platform, sys.version_info[:2], platform.machine(), processor))


def _is_private(status: os.stat_result) -> bool:
    """Return whether this user alone can write to it. Windows sees to that by other means."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(path: Path, program: bytes) -> bytes:
    """Return a hash of the program and of its file's name, so that no entry can pass for another."""
    return hashlib.sha256(path.name.encode() + program).digest()


class ProgramStore:
    """Entries by JAX's keys, with the `get` and `put` that JAX asks of a cache.

    An entry is its checksum and then the program. Its time of change is that of its last use. Each is
    put in place by one rename, so commands that run together need no lock.

    Raises:
        OSError: if the folder cannot be made, or if others can write to it. An entry is machine
            code, so they could make the command do anything.
    """

    def __init__(self, folder: Path, most_bytes: int = MOST_BYTES) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            raise PermissionError(f"Other users can write to {folder}.")
        self._path = folder
        self._most_bytes = most_bytes
        self._machine = machine()
        self._grown = False

    def _entry(self, key: str) -> Path:
        digest = hashlib.sha256(f"{self._machine}{key}".encode()).hexdigest()
        return self._path / f"{digest}{SUFFIX}"

    def get(self, key: str) -> bytes | None:
        """Return the program if it is there, whole and this user's; and otherwise None."""
        path = self._entry(key)
        try:
            with open(path, "rb") as file:
                status = os.fstat(file.fileno())
                if not _is_private(status) or status.st_size > self._most_bytes:
                    return None
                checksum = file.read(CHECKSUM_BYTES)
                program = file.read()
        except OSError:
            return None
        if checksum != _checksum(path, program):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return program

    def put(self, key: str, value: bytes) -> None:
        """Keep the program if that can be done, in place of any that is there."""
        if CHECKSUM_BYTES + len(value) > self._most_bytes:
            return
        path = self._entry(key)
        self._grown = True
        with contextlib.suppress(OSError):
            # With the suffix, what a killed command leaves behind is trimmed like any entry.
            descriptor, partial = tempfile.mkstemp(SUFFIX, "partial-", self._path)
            try:
                with open(descriptor, "wb") as file:
                    file.write(_checksum(path, value) + value)
                os.replace(partial, path)
            finally:
                Path(partial).unlink(missing_ok=True)

    def trim(self) -> None:
        """If any were added, delete the least recently used entries that pass the bound."""
        if not self._grown:
            return
        entries = []
        with contextlib.suppress(OSError):
            for path in self._path.glob(f"*{SUFFIX}"):
                with contextlib.suppress(OSError):  # another command may have deleted it
                    status = path.lstat()
                    entries.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > self._most_bytes:
                with contextlib.suppress(OSError):
                    path.unlink()
