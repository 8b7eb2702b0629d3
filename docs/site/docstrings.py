"""An extension of Griffe, which reads the source for mkdocstrings, for this project's docstrings."""

import inspect
import re

import griffe
import reference_pages

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
SHARED_ENTRY = re.compile(r"^    \w+(?:,\s+\w+)+:", re.MULTILINE)
"""An entry that describes several arguments or attributes at once."""
EN_SPACE = "\N{EN SPACE}"
"""It parts the names in such an entry, since Griffe takes what follows a plain space for a type."""


def _as_markdown(text: str) -> str:
    text = DOCTEST.sub(r"```pycon\n\g<0>\n```", text)
    text = SHARED_ENTRY.sub(lambda names: re.sub(r",\s+", f",{EN_SPACE}", names[0]), text)
    return reference_pages.with_links(text)


def _constructor(source: griffe.Class, kind: type) -> griffe.Function:
    """Return the real constructor. Griffe cannot see that a model or a sampler is a dataclass."""
    parameters = []
    for name, parameter in inspect.signature(kind).parameters.items():
        has_default = parameter.default is not parameter.empty
        parameters.append(
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind[parameter.kind.name.lower()],
                default=repr(parameter.default) if has_default else None,
            )
        )
    own = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
    return griffe.Function(
        "__init__", parameters=griffe.Parameters(own, *parameters), parent=source
    )


def _field_section(source: griffe.Class) -> str:
    """Return the docstrings of a class's fields as a section of its own docstring."""
    entries = [
        f"    {name}: {' '.join(field.docstring.value.split())}"
        for name, field in source.all_members.items()
        if field.is_attribute
        and field.docstring
        and "property" not in field.labels
        and not name.startswith("_")
    ]
    return "\n".join(["Attributes:", *entries]) if entries else ""


class Docstrings(griffe.Extension):
    """Completes the public classes, and makes Markdown of every docstring."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for kind in filter(inspect.isclass, reference_pages.PUBLIC.values()):
            source = pkg[reference_pages.path_of(kind).removeprefix("regenjax.")]
            if reference_pages.has_constructor(kind):
                source.set_member("__init__", _constructor(source, kind))
            parts = [
                source.docstring.value,
                _field_section(source),
                reference_pages.further_members(kind),
            ]
            source.docstring.value = "\n\n".join(filter(None, parts))
        self._convert(pkg)

    def _convert(self, source: griffe.Object) -> None:
        if source.docstring:
            source.docstring.value = _as_markdown(source.docstring.value)
        for member in source.members.values():
            if not member.is_alias:
                self._convert(member)
