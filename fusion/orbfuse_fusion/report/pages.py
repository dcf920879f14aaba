"""What the reports and the console share: their templates, their style, and a figure."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata, resources

import jinja2
from markupsafe import Markup, escape

from orbfuse_fusion.report import units


@dataclass(frozen=True, slots=True)
class Figure:
    """A plot with its caption."""

    heading: str
    note: str
    svg: Markup


def style_sheet() -> str:
    """Return the CSS of a report."""
    return resources.files(__package__).joinpath("templates/style.css").read_text(encoding="utf-8")


def environment(*packages: str) -> jinja2.Environment:
    """Return the templates of some packages, and after them the reports'."""
    loaders = [jinja2.PackageLoader(name) for name in (*packages, "orbfuse_fusion.report")]
    made = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.globals.update(units=units, version=metadata.version("orbfuse"))
    made.filters.update(labelled=_labelled, digits="{:,}".format)
    return made


@functools.cache
def template(name: str) -> jinja2.Template:
    """Return the template of a report, which holds its own style."""
    return environment().get_template(f"{name}.html", globals={"style": Markup(style_sheet())})


def _labelled(rows: Markup, headings: Sequence[str]) -> Markup:
    """Give each cell of numbers its heading, which a narrow screen shows in place of the head."""
    column = 0

    def label(tag: re.Match[str]) -> str:
        nonlocal column
        column = 0 if tag[0] == "<tr" else column + 1
        if column and (heading := headings[column - 1]).startswith(">"):
            return f'{tag[0]} data-label="{escape(heading[1:])}"'
        return tag[0]

    return Markup(re.sub(r"<t[rhd]\b", label, str(rows)))
