"""JSON whose objects know their lines."""

import bisect
import json
import json.decoder
import json.scanner
import re
from typing import Any

from regenjax.io.text.lines import at_line


class Located(dict[str, Any]):
    """An object, and the line on which it opens."""

    line: int


def parse_json(text: str) -> Any:
    """Return the document, with each object a `Located`.

    This uses the pure Python scanner of `json`, since that in C cannot say where an object opens.
    """
    breaks = [found.start() for found in re.finditer("\n", text)]
    decoder = json.JSONDecoder()

    def located(place: tuple[str, int], *rest: Any) -> tuple[Located, int]:
        values, end = json.decoder.JSONObject(place, *rest)  # type: ignore[attr-defined]
        found = Located(values)
        found.line = bisect.bisect_left(breaks, place[1]) + 1
        return found, end

    decoder.parse_object = located  # type: ignore[attr-defined]
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    try:
        return decoder.decode(text)
    except json.JSONDecodeError as error:
        raise at_line(
            error.lineno, f"This is not JSON: {error.msg}. Check that the file is whole."
        ) from None
