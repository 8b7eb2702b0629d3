"""The one format for all that regenjax stores: a zip of a JSON header and NumPy arrays.

The header names the kind of thing stored and the version of its layout. Nothing is pickled, the
zip's checksums reveal damage, and a write either replaces the file whole or leaves it alone.
"""

import contextlib
import io
import json
import math
import os
import secrets
import time
import zipfile
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from regenjax.basics.version import __version__

T = TypeVar("T")
PathLike = str | os.PathLike[str]
Builder = Callable[[dict[str, Any], dict[str, np.ndarray]], T]
HEADER = "regenjax.json"
PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0, 2.0)
"""The seconds between tries to replace a file that is in use. They are a judgement: 5 in all."""
_NONSENSE = (ValueError, KeyError, TypeError, EOFError, RuntimeError, OverflowError)


def versions() -> dict[str, str]:
    """Return the versions of the packages that a result depends on."""
    others = {name: metadata.version(name) for name in ("jax", "numpy", "scipy")}
    return {"regenjax": __version__} | others


def _replace(partial: Path, path: Path) -> None:
    """Rename a file over another, with retries: on Windows that fails while the other is being read."""
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(pause)
    os.replace(partial, path)


def write_atomically(path: PathLike, content: bytes) -> None:
    """Write beside `path`, flush to the disk, and only then take its name. A link stays a link."""
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. Any earlier file there is unharmed. Check the "
            "folder and its free space, and run again.",
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def refuse_table_name(path: PathLike) -> None:
    """Keep an archive from being stored under a name that promises a table."""
    if str(path).lower().endswith((".csv", ".tsv", ".xlsx")):
        raise ValueError(
            f"{path} would be an archive that only regenjax reads. Name it like run.rj, or write "
            "a table with to_csv (--csv)."
        )


def save(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write the archive of some plain data and arrays."""
    refuse_table_name(path)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        heading = {"kind": kind, "version": version, "regenjax": __version__, "arrays": [*arrays]}
        archive.writestr(HEADER, json.dumps(dict(header) | heading, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    write_atomically(path, content.getvalue())


def array_in(data: bytes) -> np.ndarray:
    """Return a .npy file's array, whose header cannot claim more memory than the data takes."""
    file = io.BytesIO(data)
    if np.lib.format.read_magic(file) != (1, 0):
        raise ValueError("unknown array format")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    array = np.frombuffer(data, dtype, math.prod(shape), file.tell())
    return array.reshape(shape, order="F" if fortran else "C").copy()


def read_bytes(path: PathLike) -> bytes:
    """Return a stored file's content, or just its first two bytes if it is no zip."""
    try:
        with open(path, "rb") as file:
            start = file.read(2)
            return start + file.read() if start == b"PK" else start
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _damaged(path: PathLike, kind: str) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a regenjax {kind}. It was left untouched. Restore it, or "
        "name another file."
    )


def _open(
    content: bytes, path: PathLike, kind: str
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return an archive's header and its arrays by name."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
            raise ValueError("compressed, so its size has no bound")
        header = json.loads(archive.read(HEADER))
        if not isinstance(header["kind"], str) or not isinstance(header["version"], int):
            raise ValueError("no kind or no version")
        return header, {name: array_in(archive.read(f"{name}.npy")) for name in header["arrays"]}
    except (zipfile.BadZipFile, *_NONSENSE) as error:
        raise _damaged(path, kind) from error


def kind_of(path: PathLike) -> str:
    """Return the kind of thing that a stored file holds, as its header names it."""
    header, _ = _open(read_bytes(path), path, "result or study")
    return header["kind"]


def unpack(content: bytes, path: PathLike, kind: str, version: int, build: Builder[T]) -> T:
    """Return `build(header, arrays)` for a stored `kind` of thing, whose layout is `version` or older."""
    header, arrays = _open(content, path, kind)
    if header["kind"] != kind:
        raise ValueError(f"{path} holds a {header['kind']}, not a {kind}. Name another file.")
    if header["version"] > version:
        raise ValueError(f"{path} was written by a newer regenjax. Upgrade to read it.")
    try:
        return build(header, arrays)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise _damaged(path, kind) from error
