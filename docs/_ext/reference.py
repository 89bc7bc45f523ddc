"""The reference pages, as reStructuredText, from the docstrings.

autodoc is not used, since it would name a result by its private module, and repeat the design
options for each function that takes them.
"""

import inspect
import re
from functools import cached_property
from textwrap import indent

import control as ct
from numpydoc.docscrape import NumpyDocString
from results import INTERNAL, ORIGINS

import control_moment as cm
from control_moment._design.options import DesignOptions

OPTIONS = inspect.getdoc(DesignOptions)
PUBLIC = {name: getattr(cm, name) for name in cm.__all__ if name != "examples"} | {
    f"examples.{name}": getattr(cm.examples, name) for name in cm.examples.__all__
}
RESULTS = {kind.__name__: kind for kind in ORIGINS}
# The prefixes keep `assignability` and `Assignability` apart where file names have no case.
PAGE_OF = {name: f"cm.{name}" for name in PUBLIC} | {name: f"result.{name}" for name in RESULTS}
LISTS = ["Parameters", "Other Parameters", "Returns", "Yields", "Raises", "Warns"]
TEXTS = ["Warnings", "Notes", "References", "Examples"]


def pages():
    """The text of each page, by its name."""
    return {
        "options": options_page(),
        **{PAGE_OF[name]: public_page(name, item) for name, item in PUBLIC.items()},
        **{PAGE_OF[name]: result_page(name, kind) for name, kind in RESULTS.items()},
    }


def options_page():
    blocks = [
        heading("Design options", "="),
        ".. py:currentmodule:: control_moment",
        "`regulator`, `assign_moment` and `preserve_moment` take these keyword arguments. Most "
        "designs need only the first group. :doc:`../tuning` shows them at work.",
    ]
    _, *groups = re.split(r"^(.+)\n-+\n", OPTIONS, flags=re.MULTILINE)
    for title, text in zip(groups[::2], groups[1::2], strict=True):
        blocks.append(heading(title, "-"))
        for entry in NumpyDocString(f"\nParameters\n----------\n{text}")["Parameters"]:
            kind = entry.type.removesuffix(", optional")
            body = [f".. rst-class:: kind\n\n{linked(kind)}", "\n".join(entry.desc)]
            blocks.append(directive("design-option", entry.name.split(", "), body))
    return join(blocks)


def public_page(name, item):
    doc = parsed(item)
    body = description(doc)
    if getattr(ct, name, None) is item:
        body.append(f"It is also ``control.{name}``, and a method of ``control.StateSpace``.")
    if inspect.isclass(item):
        kind = "py:exception" if issubclass(item, Exception) else "py:class"
        body += [f"It is a `{base.__name__}`." for base in item.__bases__ if kind == "py:exception"]
        body += sections(doc) + members(item, doc)
    else:
        kind, body = "py:function", body + sections(doc)
    # A class whose docstring has no parameters is made by the library, and not by its users.
    arguments = signature(item) if doc["Parameters"] or kind == "py:function" else ""
    shown = directive(kind, [f"{name}{arguments}"], body)
    return join([heading(name, "="), ".. py:currentmodule:: control_moment", shown])


def result_page(name, kind):
    doc = parsed(kind)
    origin = f"You get one from {ORIGINS[kind]}. The class is not there to be imported."
    shown = directive("py:class", [name], description(doc) + sections(doc) + members(kind, doc))
    return join([heading(name, "="), origin, shown])


def attributes(kind):
    """The public names of a class, less those inherited from an exported or a foreign class."""
    names = {}
    for base in kind.__mro__:
        if base.__module__.startswith("control_moment.") and (
            base is kind or base not in PUBLIC.values()
        ):
            names |= dict.fromkeys([*inspect.get_annotations(base), *vars(base)])
    public = [name for name in names if not name.startswith("_") or name == "__call__"]
    return [name for name in public if name not in INTERNAL.get(kind, "").split()]


def members(kind, doc):
    """The attributes that the class's docstring lists, then its properties, then its methods."""
    data, methods, seen = [], [], set()
    for entry in doc["Attributes"]:
        names = [name for name in entry.name.split(", ") if not has_own_docstring(kind, name)]
        seen |= {*names}
        body = [f".. rst-class:: kind\n\n{linked(entry.type)}"] * bool(entry.type)
        if names:
            data.append(directive("py:attribute", names, [*body, "\n".join(entry.desc)]))
    # The arguments of a dataclass are its attributes too.
    parameters = {name for entry in doc["Parameters"] for name in entry.name.split(", ")}
    if kept := [name for name in attributes(kind) if name in parameters - seen]:
        seen |= {*kept}
        data.append(directive("py:attribute", kept, ["As given above."]))
    for name in attributes(kind):
        if name in seen or not has_own_docstring(kind, name):
            continue
        member, found = getattr(kind, name), inspect.getattr_static(kind, name)
        body = description(parsed(member)) + sections(parsed(member))
        if isinstance(found, property | cached_property):
            data.append(directive("py:attribute", [name], body))
        else:
            flags = ["staticmethod"] * isinstance(found, staticmethod | classmethod)
            shown = [name + signature(member)]
            methods.append(directive("py:method", shown, body, flags))
    return [
        *([".. rubric:: Attributes", *data] if data else []),
        *([".. rubric:: Methods", *methods] if methods else []),
    ]


def has_own_docstring(kind, name):
    found = inspect.getattr_static(kind, name, None)
    is_code = isinstance(found, property | cached_property) or inspect.isroutine(found)
    return is_code and bool(getattr(kind, name).__doc__)


def parsed(item):
    return NumpyDocString((inspect.getdoc(item) or "").replace(OPTIONS, ""))


def description(doc):
    return ["\n".join(doc["Summary"]), "\n".join(doc["Extended Summary"])]


def sections(doc):
    blocks = []
    for title in LISTS:
        if doc[title]:
            blocks += [f".. rubric:: {title}", ".. rst-class:: entries", *map(term, doc[title])]
    for title in TEXTS:
        if doc[title]:
            blocks += [f".. rubric:: {title}", "\n".join(doc[title])]
    return blocks


def term(entry):
    """One parameter, result or error, as an item of a definition list."""
    text = "\n".join(entry.desc) or ".."
    if entry.name == "**options":
        text = "Any of the :doc:`design options <options>`."
    name = "**" + entry.name.replace("*", r"\*") + "**" if entry.name else ""
    line = " \\: ".join(filter(None, [name, linked(entry.type)]))
    return f"{line}\n{indent(text, '   ')}"


def linked(kind):
    """The description of a type, with a link on each of our classes."""
    classes = "|".join(name for name, item in (PUBLIC | RESULTS).items() if inspect.isclass(item))
    return re.sub(rf"(?<![`.])\b({classes})\b", r"`\1`", kind)


def signature(function):
    """The arguments without their types, which the docstring gives in words."""
    has_options = OPTIONS in (inspect.getdoc(function) or "")
    shown = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and not (has_options and name in DesignOptions.__annotations__)
    ]
    shown += [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)] * has_options
    return str(inspect.Signature(shown))


def directive(kind, signatures, body, flags=()):
    lines = [*signatures[1:], *(f":{flag}:" for flag in flags)]
    head = "\n   ".join([f".. {kind}:: {signatures[0]}", *lines])
    return f"{head}\n\n{indent(join(body), '   ')}"


def heading(title, line):
    return f"{title}\n{line * len(title)}"


def join(blocks):
    return "\n\n".join(block.rstrip() for block in blocks if block) + "\n"
