"""Sphinx's settings."""

import torch_slp

project = "torch_slp"
release = torch_slp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_custom_sections = ["Shapes"]
napoleon_use_ivar = True
html_theme = "furo"
html_title = "torch_slp"
html_show_copyright = False
