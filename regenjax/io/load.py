"""`rj.load`: from a file to a model."""

import os
from importlib import resources
from pathlib import Path
from typing import Any

from regenjax import _checks
from regenjax.io.toml_model import parse_model

EXAMPLE = "example:"


def example_path(name: str) -> Path:
    """The file of an example that comes with the package."""
    folder = Path(str(resources.files("regenjax") / "examples"))
    names = sorted(path.stem for path in folder.glob("*.toml"))
    return folder / f"{_checks.choice('example', name, names)}.toml"


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model from a TOML file. `"example:hrms"` and the like name the shipped examples."""
    name = os.fspath(path)
    file = example_path(name.removeprefix(EXAMPLE)) if name.startswith(EXAMPLE) else Path(name)
    try:
        return parse_model(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ValueError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
