"""Sphinx's settings, for scripts/site."""

from importlib import metadata

project, author = "hybridprox", "The hybridprox developers"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3

default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_mock_imports = ["cvxpy"]
napoleon_use_param = napoleon_use_rtype = False
