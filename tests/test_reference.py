"""The manual's reference has every public name, attribute and design option."""

import inspect
import re
from pathlib import Path

import control as ct
import pytest
import reference

import control_moment as cm
from control_moment._core.display import Summarised

DOCS = Path(__file__).parents[1] / "docs"
INDEX = (DOCS / "reference.md").read_text(encoding="utf-8")
PAGES = reference.pages()
ITEMS = reference.PUBLIC | reference.RESULTS


def page_of(name):
    return PAGES[reference.PAGE_OF[name]]


def entries(page):
    """The names that a page defines, in order, without what comes before a dot."""
    heads = re.findall(r"\.\. (?:py:(?!current)\w+|design-option):: (.*(?:\n +\w.*)*)", page)
    return [
        re.match(r" *([\w.]+)", line)[1].split(".")[-1] for h in heads for line in h.split("\n")
    ]


def test_every_public_name_has_one_row_and_a_page():
    names = {*cm.__all__, *(f"examples.{name}" for name in cm.examples.__all__)} - {"examples"}
    names |= {*reference.RESULTS}
    assert sorted(re.findall(r"^\| `(.*?)` \|", INDEX, re.MULTILINE)) == sorted(names)
    assert all(name.split(".")[-1] in entries(page_of(name)) for name in names)


def test_the_names_set_on_control_are_listed():
    listed = INDEX.partition("## Names set on python-control")[2]
    for name in cm.__all__:
        assert (f"`{name}`" in listed) == (getattr(ct, name, None) is getattr(cm, name))


@pytest.mark.parametrize("name", [name for name in ITEMS if inspect.isclass(ITEMS[name])])
def test_every_attribute_is_described(name):
    assert {*reference.attributes(ITEMS[name])} - {*entries(page_of(name))} == set()


def test_every_result_with_a_summary_has_a_page():
    assert [kind for kind in Summarised.__subclasses__() if kind not in ITEMS.values()] == []


@pytest.mark.parametrize("function", [cm.regulator, cm.assign_moment, cm.preserve_moment])
def test_the_options_are_listed_once_in_the_order_of_the_help(function):
    parameters = inspect.signature(function).parameters.values()
    options = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    assert entries(PAGES["options"]) == options
    assert "max_noise_gain" not in page_of(function.__name__)


def test_no_page_shows_a_private_module():
    assert [name for name, page in PAGES.items() if "control_moment._" in page] == []


def test_every_notebook_is_in_the_gallery():
    listed = re.findall(r"notebooks/(\w+\.ipynb)", (DOCS / "gallery.md").read_text("utf-8"))
    assert sorted(listed) == sorted(path.name for path in DOCS.parent.glob("notebooks/*.ipynb"))
