"""Notebooks as Markdown pages, from the outputs that they hold. Nothing is run."""

import base64
import json
import re
from pathlib import Path
from typing import Any

Contents = dict[str, str | bytes]
"""The content of each file, by its path in the site."""


def _fenced(text: str, language: str) -> str:
    return f"```{language}\n{text.rstrip()}\n```"


def _outputs(cell: dict[str, Any]) -> list[dict[str, str]]:
    """Return each output of a cell, by media type. Text that was printed in parts is joined."""
    found: list[dict[str, str]] = []
    for output in cell["outputs"]:
        if output["output_type"] != "stream":
            found.append({kind: "".join(parts) for kind, parts in output["data"].items()})
        elif found and "stream" in found[-1]:
            found[-1]["stream"] += "".join(output["text"])
        else:
            found.append({"stream": "".join(output["text"])})
    return found


def _plain_table(html: str) -> str:
    """Return an HTML output without its own styles, so that it looks like the site's other tables."""
    html = re.sub(r"<style.*?</style>", "", html, flags=re.DOTALL)
    html = re.sub(r"<table[^>]*>", "<table>", html)
    return f'<div class="cell-output">{html}</div>'


def _notebook_files(path: Path) -> Contents:
    """Return the page of one notebook, its pictures, and the notebook itself."""
    contents: Contents = {f"notebooks/{path.name}": path.read_bytes()}
    blocks = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            blocks.append(re.sub(r"`docs/([\w-]+\.md)`", r"[\1](../\1)", source))
            continue
        blocks.append(_fenced(source, "python"))
        for output in _outputs(cell):
            if "image/png" in output:
                picture = f"{path.stem}-{len(contents)}.png"
                contents[f"notebooks/{picture}"] = base64.b64decode(output["image/png"])
                blocks.append(f"![The plot that the code above draws]({picture})")
            elif "text/html" in output:
                blocks.append(_plain_table(output["text/html"]))
            else:
                blocks.append(_fenced(output.get("stream") or output["text/plain"], "output"))
    blocks.append(f"[Download this notebook]({path.name})")
    return contents | {f"notebooks/{path.stem}.md": "\n\n".join(blocks)}


def _title(path: Path) -> str:
    first_cell = json.loads(path.read_text("utf-8"))["cells"][0]
    return first_cell["source"][0].removeprefix("# ").strip()


def files(notebooks: list[Path]) -> Contents:
    """Return the files of all the notebooks, with a page that lists them."""
    index = "# Notebooks\n\nShort tours, with their results. Running them needs the extra `notebook`.\n\n"
    contents: Contents = {}
    for path in notebooks:
        index += f"1. [{_title(path)}]({path.stem}.md)\n"
        contents |= _notebook_files(path)
    return contents | {"notebooks/index.md": index}
