"""MkDocs' hooks. They add the README, the notebooks and the reference to the pages of docs/.

The pages are written to be read in the repository. What the site needs besides is done here, in memory.
"""

import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
sys.path[:0] = [str(Path(__file__).parent), str(ROOT)]

import notebook_pages  # noqa: E402
import reference_pages  # noqa: E402

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PUBLIC_NAMES = ROOT / "tests" / "fixtures" / "public_names.txt"

log = get_plugin_logger("site")


def on_config(config: MkDocsConfig) -> None:
    """Put the generated pages in the navigation."""
    sections = {title: pages for entry in config.nav for title, pages in entry.items()}
    sections["Notebooks"].append("notebooks/index.md")
    sections["Notebooks"] += [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    sections["Reference"] += [*reference_pages.PAGES, reference_pages.COMMANDS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the generated pages, and the notebooks with their pictures."""
    readme = (ROOT / "README.md").read_text("utf-8")
    readme = readme.replace("](docs/", "](").replace("](notebooks)", "](notebooks/index.md)")
    contents = {"index.md": readme} | notebook_pages.files(NOTEBOOKS) | reference_pages.files()
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Return a page with its links to notebooks led to their pages, and its public names linked."""
    markdown = re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)
    markdown = markdown.replace("```output\n", "```{.text .output}\n")
    return reference_pages.with_links(markdown)


def on_page_content(html: str, **_: object) -> str:
    """Return a page without empty rows of headings, or the backslash that guards a | in a table."""
    html = re.sub(r"<thead>\s*<tr>(\s*<th></th>)+\s*</tr>\s*</thead>", "", html)
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)


def on_post_build(config: MkDocsConfig) -> None:
    """Warn of each public name that the built reference lacks, which fails a strict build."""
    pages = Path(config.site_dir).glob("reference/*.html")
    html = "".join(page.read_text("utf-8") for page in pages)
    for name in reference_pages.left_out(PUBLIC_NAMES.read_text("utf-8").splitlines(), html):
        log.warning(f"The reference does not describe {name}.")
