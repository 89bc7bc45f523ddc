"""Sphinx configuration. Build the manual with ``sphinx-build -W docs docs/_build``."""

import sys
from pathlib import Path

import control_moment

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "control-moment"
version = release = control_moment.__version__

extensions = ["myst_nb", "sphinx_copybutton", "manual"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]

# The sidebar is kept out of index.md, which must also read well as plain Markdown.
manual_sidebar = {
    "Start": ["generated/README", "guide", "gallery"],
    "Design": ["tuning", "robustness", "random", "cancel"],
    "Plants": ["records", "data", "large", "nonlinear"],
    "Run": ["controller", "firmware"],
    "Look up": ["reference", "generated/options", "errors", "limits", "scope"],
    "Background": ["theory", "measurements", "architecture"],
}

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
highlight_language = "none"
smartquotes = False  # curled quotes would spoil x' and 'observer'

myst_enable_extensions = ["attrs_block", "dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_favicon = "_static/icon.svg"
html_math_renderer = "mathml"
html_copy_source = False
html_domain_indices = False
html_show_copyright = False
html_theme_options = {"top_of_page_buttons": []}
copybutton_exclude = ".linenos, .gp, .go"
copybutton_selector = "div:not(.output) > div.highlight > pre"
