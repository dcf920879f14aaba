"""What programs may rely on, and what the manual promises."""

import re
import subprocess
import sys

import pytest

import orbfuse
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_every_public_name_resolves_and_is_documented():
    manual = (ROOT / "docs/python.md").read_text()
    assert set(orbfuse.__all__) == {*orbfuse._HOMES, "OrbfuseError"}
    for name in orbfuse.__all__:
        assert getattr(orbfuse, name).__doc__
        assert f"`{name}`" in manual


def test_the_command_line_starts_without_the_numerical_libraries():
    script = "import sys, orbfuse.cli; orbfuse.cli.build_app(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "numba", "scipy", "matplotlib"} & set(loaded)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_manual_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
