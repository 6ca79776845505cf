"""The settings with which Sphinx makes a site of the pages that are written for GitHub."""

import re

import jaxqmc

project, release = "jaxqmc", jaxqmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**"]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
highlight_language = "none"

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_copy_source = False


def adapt(app, name, source):
    """Translate GitHub's inline mathematics, and give the first page the navigation, which GitHub cannot show."""
    source[0] = re.sub(r"\$(`[^`]+`)\$", r"{math}\1", source[0])
    if name == root_doc:
        source[0] += "\n```{eval-rst}\n.. include:: docs/navigation.inc\n```\n"


def keep_bars(app, what, name, thing, options, lines):
    """In a docstring, |x| is a magnitude. Sphinx would take it for a substitution."""
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("source-read", adapt)
