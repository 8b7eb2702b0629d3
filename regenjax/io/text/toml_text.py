"""TOML as editors, word processors and web pages leave it."""

import json
import re
import tomllib
from collections.abc import Callable

from regenjax.io.text import limits
from regenjax.io.text.lines import at_line, is_decoded, line_of, shown

_STRING = "|".join(
    (
        r'"""(?:[^"\\]|\\.?|"(?!""))*+(?:"""|\Z)',
        r"'''.*?(?:'''|\Z)",
        r'"(?:[^"\\\n]|\\.)*+"',
        r'"[^"\\\n]*+\\[^\n]*',  # Never closed. It is taken whole, to keep the scan linear.
        r"'[^'\n]*+'",
    )
)
_HINT_CHARACTERS = 2**20
"""How many characters are searched for decimal commas. It is a round number."""
_DOUBLE = "\u201c\u201d\u201e\u00ab\u00bb"
_SINGLE = "\u2018\u2019\u201a"
_NUMBER = r"[0-9]++(?:\.[0-9]++)?+(?:[eE][+-]?[0-9]++)?+"
_PIECES = re.compile(
    rf"(?P<comment>#[^\n]*)|{_STRING}"
    rf'|[{_DOUBLE}"](?P<double>[^{_DOUBLE}"\n]*+)[{_DOUBLE}"]'
    rf"|[{_SINGLE}'](?P<single>[^{_SINGLE}'\n]*+)[{_SINGLE}']"
    r"|(?P<space>[^\S\n\t ]|[\u200b\ufeff])|(?P<minus>[\u2212\u2013])"
    r"|(?P<truth>\b(?:True|False|TRUE|FALSE)\b)"
    rf"|(?P<fraction>(?<![\w.+-]){_NUMBER} ?/ ?{_NUMBER}(?![\w./]))"
    r"|(?P<comma>(?<![\w.])(?<!\d,)\d++,\d++(?![.]|,\d))",
    re.DOTALL,
)
"""Comments and sound strings, which are left alone, and then what may need mending."""
_NEXT_KEY = re.compile(r"\n[ \t]*+[\w-]++[ \t]*+=")
_DEEP_KEY = re.compile(r"""^[ \t\[]*+(?:[\w"' \t-]++\.){100}""", re.MULTILINE)
"""tomllib's time and memory grow as the square of the number of dots in a key."""


def parse_toml(text: str) -> dict[str, object]:
    """Return the document's table. Only text that is not valid as it stands is mended."""
    if len(text) > limits.MAX_TOML_CHARACTERS:
        raise ValueError(
            f"The file is past the limit of {limits.MAX_TOML_CHARACTERS:,} characters for TOML. "
            "Write a large chain as an edge list."
        )
    deep = _DEEP_KEY.search(text)
    if deep:
        raise at_line(line_of(text, deep.start()), "The key is nested too deeply. Flatten it.")
    if not is_decoded(text):
        for line, code in enumerate(_PIECES.sub(_without_comment, text).split("\n"), 1):
            if not is_decoded(code):
                raise at_line(line, f"{shown(code)} cannot be decoded.")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_PIECES.sub(_mended, text))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(text, str(error)) from None


def decimal_comma_hint(text: str, error: str, fault_of: Callable[[str], str | None]) -> str:
    """Return a sentence to add to an error, if decimal points in place of commas would cure it.

    Otherwise return "". `fault_of` gives the error in a text, or None. No comma is mended,
    as `0,5` could as well be two entries of a list.
    """
    first = 0
    last = _HINT_CHARACTERS
    blamed = re.search(r"\bLine (\d+): ", error)
    if blamed:
        first = sum(len(line) + 1 for line in text.split("\n")[: int(blamed[1]) - 1])
        following = _NEXT_KEY.search(text, first)
        if following:
            last = following.start()
    pieces = _PIECES.finditer(text[:_HINT_CHARACTERS])
    commas = [piece for piece in pieces if piece["comma"] and first <= piece.start() < last]
    if not commas:
        return ""
    mended = list(text)
    for piece in commas:
        mended[piece.start() + piece[0].index(",")] = "."
    left = fault_of("".join(mended))
    if left is not None and (not blamed or blamed[0] in left or "Line " not in left):
        return ""
    found = commas[0][0][:30]
    line = line_of(text, commas[0].start())
    return (
        f" If {found} on line {line} has a decimal comma, write {found.replace(',', '.')}: in "
        "TOML, commas only separate entries."
    )


def line_of_key(text: str, key: str) -> int | None:
    """Return the line that sets `key`, if just one does."""
    pattern = rf"""(?im)(?:^|[{{,])[ \t]*+["']?{re.escape(key)}["']?[^\S\n]*+="""
    found = list(re.finditer(pattern, text))
    return line_of(text, found[0].end()) if len(found) == 1 else None


def _without_comment(piece: re.Match[str]) -> str:
    return "" if piece["comment"] else piece[0]


def _mended(piece: re.Match[str]) -> str:
    match piece.lastgroup:
        case "double" | "single" as quote:
            return json.dumps(piece[quote], ensure_ascii=False)
        case "space":
            return " "
        case "minus":
            return "-"
        case "fraction":
            above, below = map(float, piece[0].split("/"))
            return repr(above / below) if below else piece[0]
        case "truth":
            return piece[0].lower()
    return piece[0]


def _syntax_error(text: str, message: str) -> ValueError:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", message)
    lines = text.rstrip().split("\n")
    line = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    cause = message[: place.start()] if place else message
    return at_line(
        line,
        f"{shown(lines[line - 1])} is not valid TOML: {cause}. Write key = value, with quotes "
        "around text, brackets around lists, and numbers like 0.5 or 1e-4.",
    )
