"""The text that a path stands for, and the label file that goes with it."""

import dataclasses
import os
from pathlib import Path, PurePosixPath

from regenjax.basics import valid
from regenjax.io.text.lines import decode, naming
from regenjax.io.text.unpack import plain_name, unpack

_COMPANIONS = (".lab", ".sta", ".srew", ".trew", ".rew", ".props", ".csl", ".pctl", ".md")
"""Files that travel with a model, but are not one."""


@dataclasses.dataclass(frozen=True)
class Source:
    """A decoded file. `name` is that inside any archive, and `others` are its neighbours there."""

    path: Path
    name: str
    text: str
    others: dict[str, bytes]

    def labels_beside(self, encoding: str | None) -> tuple[str, str] | None:
        """Return the name and text of the `.lab` file with this one's stem, in its archive or folder."""
        found = {
            name: decode(data, encoding)
            for name, data in self.others.items()
            if _are_labels_of(name, self.name)
        }
        if not found:
            for path in _files_in(self.path.parent):
                if any(_are_labels_of(path.name, own) for own in (self.path.name, self.name)):
                    with naming(path):
                        found[str(path)] = read_source(path, encoding).text
        if len(set(found.values())) > 1:
            raise ValueError(
                f"The label files {' and '.join(found)} differ. Choose one with labels= (--labels)."
            )
        return next(iter(found.items()), None)


def as_path(path: object, role: str = "path") -> Path:
    """Return the user's argument as a path, with `~` expanded. Messages call it `role`."""
    if not isinstance(path, str | os.PathLike):
        remedy = ""
        if role == "path" and hasattr(path, "shape"):
            remedy = " For a matrix or a data frame, use rj.models.Chain.from_rates."
        raise ValueError(f"{role} must be the path of a file, not {valid.briefly(path)}.{remedy}")
    return Path(os.path.expanduser(os.fsdecode(path)))


def read_source(path: Path, encoding: str | None, files: dict[str, bytes] | None = None) -> Source:
    """Return a file unpacked and decoded. `files` is its contents, if it is unpacked already.

    An archive must hold one file, apart from labels and the like.
    """
    files = unpack(path) if files is None else files
    names = [name for name in files if not name.lower().endswith(_COMPANIONS)] or list(files)
    if len(names) > 1:
        raise ValueError(
            f"The archive holds several files ({', '.join(map(repr, names[:10]))}). Unpack it, "
            "and name the one to load."
        )
    return Source(path, names[0], decode(files.pop(names[0]), encoding), files)


def _files_in(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError:  # A folder may allow its files to be read, but not listed.
        return []


def is_label_file(name: str) -> bool:
    """Whether a file so named, packed or not, would be read as the labels of a chain beside it."""
    return PurePosixPath(plain_name(name)).suffix.lower() == ".lab"


def _are_labels_of(candidate: str, chain: str) -> bool:
    labels = PurePosixPath(plain_name(candidate))
    model = PurePosixPath(plain_name(chain))
    return is_label_file(candidate) and labels.stem == model.stem
