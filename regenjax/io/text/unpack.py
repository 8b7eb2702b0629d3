"""From a path to bytes: compression and archives, told by magic bytes and held within limits."""

import bz2
import contextlib
import gzip
import lzma
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from regenjax.io.text import limits
from regenjax.io.text.limits import MIB

PACKED_SUFFIXES = (".gz", ".xz", ".bz2", ".zip", ".tar", ".tgz")

_STREAMS: dict[tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    (b"\xfd7zXZ\x00",): lzma.open,
    tuple(b"BZh%d" % level for level in range(1, 10)): bz2.open,
}
_WORKBOOK = "This is a spreadsheet workbook. Save the sheet as CSV."
_FOREIGN_MAGIC = {
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
    b"\x28\xb5\x2f\xfd": "Zstandard compression is not read. Unpack the file first.",
    b"7z\xbc\xaf\x27\x1c": "7z archives are not read. Unpack the file first.",
    b"Rar!\x1a\x07": "RAR archives are not read. Unpack the file first.",
}
_FOREIGN_MEMBERS = {
    "[Content_Types].xml": _WORKBOOK,
    "META-INF/manifest.xml": _WORKBOOK,
    "regenjax.json": "This was saved by regenjax, and is no model. Open it with rj.Result.load, "
    "rj.Study.load or rj.load_sampler.",
    "index.json": "This is the binary UMB format, which is not read. Export DRN instead.",
}
_DAMAGE = (
    EOFError,
    MemoryError,  # tarfile allocates whatever length a header claims for a long name.
    NotImplementedError,
    OSError,
    OverflowError,
    RecursionError,
    UnicodeError,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
)


class _Member(NamedTuple):
    """A file inside an archive, open for reading."""

    name: str
    stream: IO[bytes]


def plain_name(name: str) -> str:
    """Return a file's name without the endings of compression: `a.tra` for `a.tra.tar.gz`."""
    while name.lower().endswith(PACKED_SUFFIXES):
        name = name.rpartition(".")[0]
    return name


def unpack(path: Path) -> dict[str, bytes]:
    """Return the contents of a file by name: one entry, or one for each file in an archive.

    Nothing is ever written under a name that an archive gives.
    """
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise ValueError("This is a folder or a device, not a file. Give the file's path.")
        if status.st_size > limits.MAX_BYTES:
            raise ValueError(
                f"The file has {status.st_size:,} bytes, and the limit is "
                f"{limits.MAX_BYTES // MIB:,} MiB. Check that it is the right file."
            )
        with path.open("rb") as file:
            return _Unpacker(file).contents(path.name)
    except OSError as error:
        raise ValueError(f"Cannot read the file: {error.strerror}. Check the path.") from None


class _Unpacker:
    """Peels layers into temporary files, so that a refused archive never fills the memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.unpacked = [0] * limits.MAX_LAYERS
        self.packed = 0
        self.members = 0
        self.stack = contextlib.ExitStack()

    def contents(self, name: str) -> dict[str, bytes]:
        with self.stack:
            try:
                plain = dict(self._peel(name, self.file, 0))
            except _DAMAGE as error:
                raise ValueError(
                    f"The archive is damaged or cut short ({error}). Copy or pack it again."
                ) from None
            if not plain:
                raise ValueError("The archive holds no file. Pack it again.")
            return {name: file.read() for name, file in plain.items()}

    def _peel(self, name: str, file: IO[bytes], layer: int) -> Iterator[_Member]:
        """Yield the plain files within this one, which lies inside `layer` archives."""
        head = file.read(512)
        file.seek(0)
        inside = self._inside(name, file, head)
        if inside is None:
            yield _Member(name, file)
            return
        if layer == limits.MAX_LAYERS:
            raise ValueError(f"The file is packed more than {layer} times over. Unpack it first.")
        for member, stream in inside:
            with stream:
                copy = self._copy(stream, layer)
            yield from self._peel(member, copy, layer + 1)

    def _inside(self, name: str, file: IO[bytes], head: bytes) -> Iterator[_Member] | None:
        """Return the streams that a file holds, or None if it is plain."""
        for magic, refusal in _FOREIGN_MAGIC.items():
            if head.startswith(magic):
                raise ValueError(refusal)
        for magics, opener in _STREAMS.items():
            if head.startswith(magics):
                return iter([_Member(plain_name(name), opener(file))])
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._zip_members(file)
        if head[257:265] in (b"ustar\x0000", b"ustar  \x00"):
            return self._tar_members(file)
        return None

    def _zip_members(self, file: IO[bytes]) -> Iterator[_Member]:
        with zipfile.ZipFile(file) as archive:
            for entry in [e for e in archive.infolist() if self._wanted(e.filename)]:
                # zipfile puts no bound on what one read of the other methods unpacks.
                bounded = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
                if entry.flag_bits & 1 or not bounded:
                    raise ValueError("The zip is encrypted, or not deflated. Unpack it first.")
                if not entry.filename.endswith("/"):
                    yield _Member(entry.filename, archive.open(entry))

    def _tar_members(self, file: IO[bytes]) -> Iterator[_Member]:
        with tarfile.open(fileobj=file, mode="r:") as archive:
            for entry in archive:
                if self._wanted(entry.name) and entry.isfile():
                    stream = archive.extractfile(entry)
                    assert stream is not None
                    yield _Member(entry.name, stream)

    def _wanted(self, name: str) -> bool:
        """Count an entry, and tell whether it is more than a file manager's litter."""
        if name in _FOREIGN_MEMBERS:
            raise ValueError(_FOREIGN_MEMBERS[name])
        self.members += 1
        if self.members > limits.MAX_MEMBERS:
            raise ValueError(
                f"The archive has more than {limits.MAX_MEMBERS} entries. Unpack it first."
            )
        return not (name.startswith("__MACOSX") or PurePosixPath(name).name.startswith("."))

    def _copy(self, stream: IO[bytes], layer: int) -> IO[bytes]:
        copy = self.stack.enter_context(tempfile.SpooledTemporaryFile(8 * MIB))  # noqa: SIM115
        while chunk := stream.read(MIB):
            self.unpacked[layer] += len(chunk)
            self.packed = max(self.packed, self.file.tell())
            self._check_size(self.unpacked[layer])
            copy.write(chunk)
        copy.seek(0)
        return copy

    def _check_size(self, size: int) -> None:
        if size > limits.MAX_BYTES:
            raise ValueError(
                f"The archive unpacks to more than the limit of {limits.MAX_BYTES // MIB:,} MiB. "
                "Check that it is the right file."
            )
        if size > max(limits.RATIO_FREE_BYTES, limits.MAX_RATIO * self.packed):
            raise ValueError(
                f"The archive unpacks to more than {limits.MAX_RATIO} times its size, which is "
                "the limit. If you trust it, unpack it first."
            )
