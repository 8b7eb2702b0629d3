"""The formats of the PRISM language and of JANI. Their parsers are imported only when needed."""

import functools
import re

from regenjax.io.readers.base import Clues, Format, Sign
from regenjax.io.readers.options import Options
from regenjax.io.text.source import Source
from regenjax.models.base import Model


def _read(source: Source, options: Options, *, jani: bool) -> Model:
    from regenjax.io.readers.languages.build import build_model  # lark takes time to import

    return build_model(source.text, options, jani=jani)


def _has_module(clues: Clues) -> bool:
    return bool(re.search(r"(?m)^[^#\n]*?\bendmodule\b", clues.head))


def _has_jani_version(clues: Clues) -> bool:
    return clues.opening.startswith("{") and '"jani-version"' in clues.text


PRISM = Format(
    name="a model in the PRISM language",
    title="the PRISM language",
    read=functools.partial(_read, jani=False),
    signs={Sign.KEYWORD: _has_module},
    suffixes=(".prism", ".pm", ".sm", ".nm"),
    takes=("constants", "listed"),
)
JANI = Format(
    name="a JANI model",
    title="JANI",
    read=functools.partial(_read, jani=True),
    signs={Sign.DECLARATION: _has_jani_version},
    suffixes=(".jani",),
    takes=("constants", "listed"),
)
