"""Sphinx settings for the manual. `scripts/docs` builds it."""

import sys
from pathlib import Path

import stefan_gpu

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "stefan-gpu"
release = stefan_gpu.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # Copies MathJax into the site, which can then be read offline.
    "public_names",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

# The pages use only Markdown that a repository's viewer also shows.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "py:obj"  # In a docstring, `simulate` becomes a link.
autodoc_typehints = "none"  # The docstrings give the types in words.
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False  # The class template lists the members.
smartquotes = False  # A quoted word in a docstring is usually a Python string.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"stefan-gpu {release}"
html_show_copyright = False
