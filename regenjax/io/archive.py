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
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from regenjax import __version__

T = TypeVar("T")
PathLike = str | os.PathLike[str]
HEADER = "regenjax.json"


def write_atomically(path: PathLike, content: bytes) -> None:
    """Write beside `path`, flush to the disk, and only then take its name."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. Any earlier file there is unharmed. Check the "
            "folder and its free space, and run again.",
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Store plain data and arrays."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        heading = {"kind": kind, "version": version, "regenjax": __version__}
        archive.writestr(HEADER, json.dumps(heading | dict(header), indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    write_atomically(path, content.getvalue())


def _array(data: bytes) -> np.ndarray:
    """A .npy file's array, whose header cannot claim more memory than the data takes."""
    file = io.BytesIO(data)
    if np.lib.format.read_magic(file) != (1, 0):
        raise ValueError("unknown array format")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    array = np.frombuffer(data, dtype, math.prod(shape), file.tell())
    return array.reshape(shape, order="F" if fortran else "C").copy()


def read_archive(
    path: PathLike,
    kind: str,
    version: int,
    build: Callable[[dict[str, Any], dict[str, np.ndarray]], T],
) -> T:
    """`build(header, arrays)` for a stored `kind` of thing, whose layout is `version` or older."""
    damaged = f"{path} is damaged, or is not a regenjax {kind}. It was left untouched."
    try:
        with open(path, "rb") as file:
            try:
                archive = zipfile.ZipFile(file)
                if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                    raise ValueError("compressed, so its size has no bound")
                header = json.loads(archive.read(HEADER))
                names = [name for name in archive.namelist() if name != HEADER]
                arrays = {name.removesuffix(".npy"): _array(archive.read(name)) for name in names}
                stored_kind, newer = header["kind"], header["version"] > version
            except (
                zipfile.BadZipFile,
                zlib.error,
                ValueError,
                KeyError,
                TypeError,
                EOFError,
                RuntimeError,
                OSError,
            ) as error:
                raise ValueError(f"{damaged} Restore it, or name another file.") from error
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if stored_kind != kind:
        raise ValueError(f"{path} holds a {stored_kind}, not a {kind}. Name another file.")
    if newer:
        raise ValueError(f"{path} was written by a newer regenjax. Upgrade to read it.")
    try:
        return build(header, arrays)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{damaged} Restore it, or name another file.") from error
