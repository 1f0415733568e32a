"""The manual as a site: sphinx-build -W docs build/manual"""

import jaxsync

project, release = "jaxsync", jaxsync.__version__
copyright = "2026, the jaxsync developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["**/.ipynb_checkpoints"]
html_theme, html_title, html_show_sourcelink = "furo", f"jaxsync {release}", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # CI runs the notebooks by themselves
default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar = True
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True


def _bars_are_absolute_values(app, what, name, thing, options, lines):
    lines[:] = [
        line if line.startswith((">>>", "...")) else line.replace("|", r"\|") for line in lines
    ]


def setup(app):
    app.connect("autodoc-process-docstring", _bars_are_absolute_values)
