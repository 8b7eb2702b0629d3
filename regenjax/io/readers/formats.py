"""The list of the formats that `rj.load` reads, and how it tells them apart."""

import re

from regenjax.io.readers import drn, edge_list, galileo, matrix_market, square, toml_model, tra
from regenjax.io.readers.base import Clues, Format, Sign
from regenjax.io.readers.languages import formats as languages
from regenjax.io.text.lines import Cursor, shown
from regenjax.io.text.source import Source

FORMATS = [
    toml_model.FORMAT,
    tra.FORMAT,
    drn.FORMAT,
    edge_list.FORMAT,
    square.FORMAT,
    matrix_market.FORMAT,
    languages.PRISM,
    languages.JANI,
    galileo.FORMAT,
]
"""Every format that is read. Of two with equally strong signs in a file, the earlier is taken."""

_NOT_MODELS = {
    r'#DECLARATION|\d+="': "This is a label file. Load the .tra file, and pass this one as "
    "labels= (--labels) if it does not lie beside it under the same name.",
    r"\([\w,]*\)\n\d+:\(": "This is a .sta file of states. Load the .tra file that goes with it.",
    r"STATES \d+\nTRANSITIONS": "This is PRISM's MRMC export, which is not read. Export the "
    "chain in plain form.",
    r"\w+ = sparse\(": "This is PRISM's Matlab export, which is not read. Export the chain in "
    "plain form.",
}
"""The opening of each of PRISM's and Storm's exports that is not read, and what to tell the user."""
_OTHER_LANGUAGES = {
    r"<opsa-mef\b": "This is an Open-PSA model, which is not read. Write its fault tree in the "
    "Galileo format.",
    r"<sbml\b": "This is an SBML model, which is not read. Convert it to the PRISM language with "
    "PRISM's sbml2prism.",
    r'"toplevel"\s*:': "This is a fault tree in Storm's JSON format, which is not read. Write it in "
    "the Galileo format.",
}
"""What marks each language of XML or JSON that is not read, and what to tell the user."""


def detect(source: Source) -> Format:
    """Return the format for which a file gives the strongest sign, or raise `ValueError`."""
    clues = Clues.of(source)
    for sign in Sign:
        for candidate in FORMATS:
            if candidate.is_shown_by(sign, clues):
                return candidate
        if sign is Sign.DECLARATION:
            _refuse_unread_formats(clues)
    first_line = Cursor(clues.head).next_line()
    titles = [known.title for known in FORMATS]
    raise ValueError(
        f"The format is not known: the file opens with {shown(first_line)}. "
        f"These are read: {', '.join(titles[:-1])} and {titles[-1]}."
    )


def _refuse_unread_formats(clues: Clues) -> None:
    """Refuse by name a file that is known not to be read, lest a weaker sign mistake it."""
    if clues.opening.startswith(("<", "{")):
        for pattern, refusal in _OTHER_LANGUAGES.items():
            if re.search(pattern, clues.text):
                raise ValueError(refusal)
    for pattern, refusal in _NOT_MODELS.items():
        if re.match(pattern, clues.opening):
            raise ValueError(refusal)
