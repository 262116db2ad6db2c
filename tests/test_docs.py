"""The reference pages cover the product, and the manual's links lead somewhere."""

import re
from pathlib import Path

import pytest

import ptainfer as pt
from ptainfer.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_every_public_name_exists_and_is_in_the_reference():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in pt.__all__ if getattr(pt, name) is None or f"`{name}`" not in text] == []


def test_every_command_is_in_the_reference():
    text = (ROOT / "docs" / "commands.md").read_text()
    assert [each.name for each in app.registered_commands if f"| `{each.name}" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
