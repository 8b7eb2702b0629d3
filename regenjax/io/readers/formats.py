"""Telling formats apart by content. A file's ending only decides who explains a faulty one."""

import enum
import re
from pathlib import PurePosixPath

from regenjax.io.readers import edge_list
from regenjax.io.readers.square import square_separator
from regenjax.io.text.lines import Cursor, shown
from regenjax.io.text.table import find_table


class Format(enum.Enum):
    """Each value is what messages call such a file."""

    TOML = "a TOML model"
    TRA = "a .tra file"
    DRN = "a DRN file"
    EDGE_LIST = "an edge list"
    MATRIX_MARKET = "a Matrix Market file"
    PRISM = "a model in the PRISM language"
    JANI = "a JANI model"
    SQUARE = "a square matrix"
    GALILEO = "a fault tree"


_SUFFIXES = {
    Format.TOML: (".toml",),
    Format.TRA: (".tra", ".pexp"),
    Format.DRN: (".drn",),
    Format.EDGE_LIST: (".csv", ".tsv"),
    Format.MATRIX_MARKET: (".mtx", ".mm"),
    Format.PRISM: (".prism", ".pm", ".sm", ".nm"),
    Format.JANI: (".jani",),
    Format.GALILEO: (".dft",),
}
_NOT_MODELS = {
    r'#DECLARATION|\d+="': "This is a label file. Load the .tra file, and pass this one as "
    "labels= (--labels) if it does not lie beside it under the same name.",
    r"\([\w,]*\)\n\d+:\(": "This is a .sta file of states. Load the .tra file that goes with it.",
    r"STATES \d+\nTRANSITIONS": "This is PRISM's MRMC export, which is not read. Export the "
    "chain in plain form.",
    r"\w+ = sparse\(": "This is PRISM's Matlab export, which is not read. Export the chain in "
    "plain form.",
}
_OTHER_LANGUAGES = {
    r"<opsa-mef\b": "This is an Open-PSA model, which is not read. Write its fault tree in the "
    "Galileo format.",
    r"<sbml\b": "This is an SBML model, which is not read. Convert it to the PRISM language with "
    "PRISM's sbml2prism.",
    r'"toplevel"\s*:': "This is a fault tree in Storm's JSON format, which is not read. Write it in "
    "the Galileo format.",
}
"""What marks each, in a file of XML or JSON."""
_TRA = r"(?i)(\d+([ \t]+\d+){1,3}|dtmc|ctmc|mdp|ma|pomdp)\n(\d+\s+[\d.\[(]|-\s|$)"
_MODEL_KEY = r"""(?im)^[^\S\n]*+["']?model["']?[^\S\n]*+="""
_HEAD_CHARACTERS = 2**20


def detect(text: str, name: str) -> Format:
    head = text[:_HEAD_CHARACTERS]
    cursor = Cursor(head)
    opening = "\n".join(cursor.next_line("#(?!DECLARATION)|//") for _ in range(2))
    if re.match(r"(?i)%+\s*matrixmarket", opening):
        return Format.MATRIX_MARKET
    if re.match(r"@(type|value_type|parameters|nr_states)\b", opening):
        return Format.DRN
    if opening.startswith("{") and '"jani-version"' in text:
        return Format.JANI
    for pattern, refusal in _OTHER_LANGUAGES.items():
        if opening.startswith(("<", "{")) and re.search(pattern, text):
            raise ValueError(refusal)
    if re.search(r'(?im)(^|;)[^\S\n]*+toplevel[^\S\n]*+["\u201c\w][^;,\n]{0,300};', head):
        return Format.GALILEO
    if re.match(_TRA, opening):
        return Format.SQUARE if square_separator(text) else Format.TRA
    for pattern, refusal in _NOT_MODELS.items():
        if re.match(pattern, opening):
            raise ValueError(refusal)
    table = find_table(head, edge_list.HEADINGS)
    columns = len(table.columns) if table else 0
    # A header that opens like a comment or a list may be a line of one of the languages.
    if table and columns >= 3 and not table.header[0].lstrip().startswith(("#", "//", "[")):
        return Format.EDGE_LIST
    if re.search(_MODEL_KEY, head):
        return Format.TOML
    if re.search(r"(?m)^[^#\n]*?\bendmodule\b", head):
        return Format.PRISM
    if columns >= 3:
        return Format.EDGE_LIST
    if columns < 2 and square_separator(text):
        return Format.SQUARE
    for kind, suffixes in _SUFFIXES.items():
        if PurePosixPath(name).suffix.lower() in suffixes:
            return kind
    if columns == 2:
        return Format.EDGE_LIST
    if re.match(r"[\w-]+\s*=", opening):
        return Format.TOML
    raise ValueError(
        f"The format is not known: the file opens with {shown(Cursor(head).next_line())}. "
        "These are read: TOML models, .tra of PRISM or Storm, DRN, edge lists with the header "
        "from,to,rate, square matrices, Matrix Market, the PRISM language, JANI and Galileo fault trees."
    )
