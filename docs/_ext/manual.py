"""The Sphinx extension that makes a site of pages that were written for the repository.

It fills docs/generated with the reference and with copies of what lies outside docs/, points the
links at those, and adds the sidebar, the thumbnails and the mathematics.
"""

import base64
import json
import posixpath
import re
from pathlib import Path

import reference
from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx import addnodes

ROOT = Path(__file__).parents[2]
GENERATED = ROOT / "docs" / "generated"
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Where the site has what lies outside docs/.
MOVED = {
    "README.md": "docs/generated/README.md",
    "notebooks": "docs/gallery.md",
    "benchmarks": "docs/generated/benchmarks.md",
    **{f"notebooks/{path.name}": f"docs/generated/{path.name}" for path in NOTEBOOKS},
}


def generate(app, config):
    """Write docs/generated. A file that has not changed keeps its date, and is not rebuilt."""
    texts = {f"{name}.rst": text for name, text in reference.pages().items()}
    _, _, readme = (ROOT / "README.md").read_text("utf-8").partition("\n")  # less its title
    texts["README.md"] = "# Install and run\n" + relinked(readme, ".", "docs/generated")
    texts["benchmarks.md"] = benchmarks_page()
    pictures = {}
    for path in NOTEBOOKS:
        notebook = json.loads(path.read_text("utf-8"))
        texts[path.name] = notebook_page(path, notebook)
        if picture := thumbnail(notebook):
            pictures[f"{path.stem}.png"] = picture
    files = pictures | {name: text.encode() for name, text in texts.items()}
    GENERATED.mkdir(exist_ok=True)
    for path in GENERATED.iterdir():
        if path.is_file() and path.name not in files:
            path.unlink()
    for name, content in files.items():
        path = GENERATED / name
        if not path.exists() or path.read_bytes() != content:
            path.write_bytes(content)


def relinked(text, origin, home):
    """Markdown from the repository's folder `origin`, with links for a page in `home`."""

    def moved(link):
        target = posixpath.normpath(posixpath.join(origin, link[1]))
        if not (ROOT / target).exists():
            return link[0]
        return "](" + posixpath.relpath(MOVED.get(target, target), home)

    return re.sub(r"\]\(([\w./-]+)(?=[#)])", moved, text)


def download(path, text):
    return f"{{download}}`{text} </../{path.relative_to(ROOT).as_posix()}>`"


def notebook_page(path, notebook):
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "markdown"]
    for cell in cells:
        cell["source"] = relinked("".join(cell["source"]), "notebooks", "docs/generated")
    cells[0]["source"] += (
        f"\n\n{download(path, 'Download this notebook')}, and "
        "[open it in JupyterLab](../gallery.md#run-them-yourself)."
    )
    return json.dumps(notebook)


def thumbnail(notebook):
    """The largest of the notebook's pictures, which has the most to show; or None."""
    outputs = [each for cell in notebook["cells"] for each in cell.get("outputs", [])]
    pictures = [
        each["data"]["image/png"] for each in outputs if "image/png" in each.get("data", ())
    ]
    return max((base64.b64decode("".join(each)) for each in pictures), key=len, default=None)


def benchmarks_page():
    folder = ROOT / "benchmarks"
    return "\n".join(
        [
            "---\norphan: true\n---\n# Benchmark scripts\n",
            "These scripts give the [measurements](../measurements.md). Run them in a clone.\n",
            *(
                f"- {download(path, path.relative_to(folder).as_posix())}"
                for path in sorted(folder.rglob("*.py"))
            ),
        ]
    )


def adapt(app, name, source):
    """Give a page of docs/ what only the site needs."""
    if name.startswith("generated/"):
        return
    text = source[0].replace("<!-- cards -->", "{.cards}")
    if name == "index":
        text += "".join(toctree(*group) for group in app.config.manual_sidebar.items())
    elif name == "gallery":
        entry = re.compile(r"^- \*\*\[(.*?)\]\(\.\./(.*?\.ipynb)\).*(?:\n  .*)*", re.M)
        listed = [f"{title} <generated/{Path(path).stem}>" for title, path in entry.findall(text)]
        text = entry.sub(card, text) + toctree("", listed)
    elif name == "reference":
        text = reference_index(text)
    source[0] = relinked(text, "docs", "docs")


def card(item):
    path = ROOT / item[2]
    has_picture = (GENERATED / f"{path.stem}.png").exists()
    picture = f"generated/{path.stem}.png" if has_picture else "_static/exercise.svg"
    return (
        f"- [![{item[1]}]({picture})](../{item[2]})\n\n  {item[0][2:]}\n\n"
        f"  {download(path, 'Download')}\n"
    )


def reference_index(text):
    """Link the first cell of each row of the tables, and list those pages in that order."""
    pages = {f"`{name}`": page for name, page in reference.PAGE_OF.items()}
    listed = [cell for cell in re.findall(r"^\| (.*?) \|", text, flags=re.M) if cell in pages]
    for cell in listed:
        text = text.replace(f"\n| {cell} |", f"\n| [{cell}](generated/{pages[cell]}.rst) |")
    text = text.replace("**design options**", "[design options](generated/options.rst)")
    return text + toctree("", [f"generated/{pages[cell]}" for cell in listed])


def toctree(caption, pages):
    options = [":hidden:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def link_names(app, doctree):
    """Link code such as `cm.regulator` or `write_c("oven.c")` in the running text."""
    targets = {name: f"control_moment.{name}" for name in reference.PUBLIC}
    targets |= {name: f"Controller.{name}" for name in ["write_c", "bumpless_state"]}
    for code in list(doctree.findall(nodes.literal)):
        name = re.sub(r"^(cm|K)\.|\(.*\)$", "", code.astext())
        if name.startswith("design."):
            target = name.replace("design", "control_moment.MomentAssignment", 1)
        elif name.partition(".")[0] in reference.PUBLIC:
            target = f"control_moment.{name}"
        else:
            target = targets.get(name)
        if target and not isinstance(
            code.parent, nodes.Inline | nodes.title | addnodes.download_reference
        ):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link += code


def resolve_without_module(app, env, node, content):
    """Results belong to no module, and yet name the package's functions without one."""
    if node.get("refdomain") != "py":
        return None
    target = f"control_moment.{node['reftarget']}"
    here = node.get("refdoc", env.docname)
    return env.domains["py"].resolve_xref(env, here, app.builder, "obj", target, node, content)


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def keep_outputs_in_the_build(app):
    """By default myst-nb unpacks the notebooks' pictures beside the output folder."""
    folder = Path(app.doctreedir) / "notebooks"
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=str(folder))


def setup(app):
    app.add_config_value("manual_sidebar", {}, "env")
    app.add_object_type("design-option", "design-option", "%s (design option)", objname="option")
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("config-inited", generate)
    app.connect("builder-inited", keep_outputs_in_the_build, priority=900)
    app.connect("source-read", adapt)
    app.connect("doctree-read", link_names)
    app.connect("missing-reference", resolve_without_module)
    return {"parallel_read_safe": True}
