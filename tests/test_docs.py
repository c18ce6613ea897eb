import argparse
import re

import pytest

import reference
from helpers import documented_code
from imports import ROOT
from voltvar.config.schema import Section

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


class HalfDescribed(Section):
    """A section."""

    described: int = 0
    """A parameter."""
    undescribed: int = 0


class Unintroduced(Section):
    described: int = 0
    """A parameter."""


@pytest.mark.parametrize("columns", ["40", "200"])
def test_the_reference_is_written_from_the_code(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", columns)
    for name, text in reference.pages().items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text, "Run `make docs`."


@pytest.mark.parametrize(
    ("section", "name"), [(HalfDescribed, "HalfDescribed.undescribed"), (Unintroduced, "Unintroduced")]
)
def test_a_parameter_or_section_needs_a_description(section, name):
    with pytest.raises(reference.UndescribedError, match=name):
        reference.parameters_page(section)


def test_an_option_needs_a_description():
    parser = argparse.ArgumentParser()
    command = parser.add_subparsers().add_parser("run", description="run it")
    command.add_argument("--fast", action="store_true")
    with pytest.raises(reference.UndescribedError, match="--fast of `voltvar run`"):
        reference.commands_page(parser)


def test_the_examples_of_the_python_api_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in documented_code("api.md"):
        exec(code, names)
    assert names["reward"] < 0 and (tmp_path / "alsac.safetensors").exists()
