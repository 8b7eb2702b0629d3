"""The rules of docs/architecture.md that `lint-imports` does not check."""

import ast
import graphlib
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "regenjax").rglob("*.py")
}
PUBLIC_IN_PYTHON = {"_asdict", "_exit", "_fields", "_replace"}


def imports(tree):
    """Each as its module and name. Those inside functions count too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLIC_IN_PYTHON


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def test_no_import_runs_in_a_circle():
    graph = {
        module: {
            f"{source}.{name}" if f"{source}.{name}" in TREES else source
            for source, name in imports(tree)
        }
        for module, tree in TREES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(TREES)


def test_no_module_reads_another_folders_private_names():
    for folder in {module.split(".")[1] for module in TREES if "." in module}:
        trees = [tree for name, tree in TREES.items() if name.split(".")[1:2] == [folder]]
        own = {name for tree in trees for name in defined(tree)}
        for tree in trees:
            read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
            assert not set(filter(is_private, read)) - own, folder
            for source, name in imports(tree):
                if source.startswith("regenjax"):
                    assert not any(map(is_private, [*source.split("."), name])), (source, name)


def test_one_module_holds_the_unstable_parts_of_jax():
    unstable = re.compile(
        r"(jax\.(_src|core|extend|experimental|interpreters|lib|custom_batching|custom_derivatives)"
        r"|jaxlib)\b"
    )
    users = set()
    for module, tree in TREES.items():
        names = [f"{source}.{name}" for source, name in imports(tree)]
        names += [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        if any(map(unstable.match, names)):
            users.add(module)
    assert users == {"regenjax.basics.jax_internals"}


def test_the_architecture_page_has_the_rows_of_the_import_contract():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[1]
    names = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|([^|]*)\|", page, re.MULTILINE)))
    assert names == settings["tool"]["importlinter"]["contracts"][0]["layers"]
