"""The manual as a site. `make docs` builds it, and fails on any broken link within it."""

import stream_rp
from stream_rp_services.cli.main import build_parsers

project = "stream-rp"
release = stream_rp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn the two hyphens of an option into a dash.

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types, in words.
default_role = "code"
highlight_language = "text"

html_theme = "furo"
html_title = "stream-rp"
html_show_copyright = False


def parser():
    """Return the command line, from which commands.md is generated."""
    return build_parsers()[0]
