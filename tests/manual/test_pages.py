"""The tutorials and the README run as typed, and print what they show."""

import pytest

from tests.manual import pages


@pytest.mark.parametrize("page", pages.PARTS)
def test_the_page_prints_what_it_shows(page):
    outputs, pictures = pages.follow(page)
    found = [pair for block, output in outputs for pair in pages.differences(block[3], output)]
    assert not found, f"If these are right, run: python -m tests.manual.pages --write {page}"
    assert outputs and all(picture.startswith(b"\x89PNG") for picture in pictures.values())
    assert pictures or page not in pages.TUTORIALS


def test_the_comparison_allows_rounding_and_nothing_else():
    shown = "A  converged  0.185  2025-04-24T19:33:50\n"
    assert not list(pages.differences(shown, "A converged 0.19 2025-04-24T19:33:52\n"))
    for old, new in (
        ("0.185", "0.25"),
        ("converged", "suspect"),
        (":33:", ":34:"),
        ("\n", "\nB\n"),
    ):
        assert list(pages.differences(shown, shown.replace(old, new)))
