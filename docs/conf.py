"""For `make docs`. The site's source is the whole repository, so that links work on both."""

import functools
import inspect

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.inspect import stringify_signature

project = "keras-bclista"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**", "saved_models/*/README.md"]
exclude_patterns = [".*", "out"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_math_renderer = "mathml"
html_title = project
html_show_copyright = False
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = ["Input", "Output"]


def constructor_signature(app, what, name, cls, options, signature, returned):
    """Keras' `__new__` takes `*args`, and would hide the arguments of `__init__`."""
    if what == "class" and signature == "(*args, **kwargs)":
        own = inspect.signature(functools.partial(cls.__init__, None))
        return stringify_signature(own, show_annotation=False), None
    return None


def as_mathml(writer, node):
    """A browser draws that by itself, where MathJax would be fetched from the network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    writer.body.append(f"<p>{mathml}</p>" if display == "block" else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("autodoc-process-signature", constructor_signature)
