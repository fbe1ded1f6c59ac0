"""Sphinx settings."""

project = "dolfinx_multiscale"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = project
html_show_copyright = False
