"""Sphinx's settings."""

import torch_slp

project = "torch_slp"
release = torch_slp.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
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
sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "ExampleTitleSortKey",
    "download_all_examples": False,
    "notebook_extensions": [],
    "show_signature": False,
    "write_computation_times": False,
    "run_stale_examples": True,  # The library may have changed, though the script has not.
}
