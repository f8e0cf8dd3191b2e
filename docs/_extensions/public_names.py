"""A Sphinx extension that builds the API reference from the names that the package exports.

It writes the pages that `reference/api.md` lists, and turns a code span such as `sg.solve`
in any page into a link to that name's entry.
"""

import inspect
import re
from pathlib import Path

from docutils import nodes
from numpydoc.docscrape import NumpyDocString
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

import stefan_gpu

# A public name is listed under the heading of the subpackage that defines it.
HEADINGS = {
    "_model": "Problems",
    "_solvers": "Solvers and studies",
    "_studies": "Solvers and studies",
    "_results": "Results",
    "_readers": "Files",
    "_storage": "Files",
    "_base": "Errors",
}
PUBLIC_NAME = re.compile(r"sg\.([\w.]+)")


def names_by_heading() -> dict[str, list[str]]:
    """Group the public functions and classes under the headings of the reference."""
    groups: dict[str, list[str]] = {heading: [] for heading in HEADINGS.values()}
    for name in stefan_gpu.__all__:
        if not name.startswith("_"):
            subpackage = getattr(stefan_gpu, name).__module__.split(".")[1]
            groups[HEADINGS[subpackage]].append(name)
    return groups


def write_tables(app: Sphinx) -> None:
    """Write one page with a summary table for each heading, and drop entries of removed names."""
    folder = Path(app.srcdir) / "reference" / "generated"
    folder.mkdir(exist_ok=True)
    pages = {}
    for position, (heading, names) in enumerate(names_by_heading().items()):
        lines = [heading, "=" * len(heading), "", ".. currentmodule:: stefan_gpu", ""]
        lines += [".. autosummary::", "   :toctree:", "   :nosignatures:", ""]
        lines += [f"   {name}" for name in names]
        pages[f"group-{position}.rst"] = "\n".join(lines) + "\n"
    current = {*pages, *(f"stefan_gpu.{name}.rst" for name in stefan_gpu.__all__)}
    for path in folder.iterdir():
        if path.name not in current:
            path.unlink()
    for name, text in pages.items():
        (folder / name).write_text(text, encoding="utf-8")
    # Sphinx listed its sources before these pages existed, so autosummary must be told of them.
    app.config.autosummary_generate = [f"reference/generated/{name}" for name in pages]


def link_public_names(app: Sphinx, page: nodes.document) -> None:
    """Make each code span of the form `sg.name` a link to the reference."""
    for span in list(page.findall(nodes.literal)):
        match = PUBLIC_NAME.fullmatch(span.astext())
        if match and not isinstance(span.parent, nodes.reference | addnodes.pending_xref):
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=f"stefan_gpu.{match[1]}"
            )
            span.replace_self(link)
            link.append(span)


def drop_signature_of_result(
    app: Sphinx, kind: str, name: str, value: object, *details: object
) -> tuple[str, None] | None:
    """Show no arguments for a class that documents none, since users do not construct it."""
    if kind == "class" and not NumpyDocString(inspect.getdoc(value) or "")["Parameters"]:
        return "", None
    return None


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("builder-inited", write_tables, priority=100)  # Before autosummary, at 500.
    app.connect("autodoc-process-signature", drop_signature_of_result, priority=100)
    app.connect("doctree-read", link_public_names)
    return {"parallel_read_safe": True}
