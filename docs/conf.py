"""For `make docs`. The site's source is the whole repository, so that links work on both."""

project = "keras-bclista"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**", "saved_models/*/README.md"]
exclude_patterns = [".*", "out"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = ["Input", "Output"]
