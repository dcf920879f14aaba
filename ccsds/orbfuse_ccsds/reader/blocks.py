"""Blocks of keywords, gathered in any encoding and checked against their tables."""

from collections.abc import Sequence
from typing import Any

from orbfuse_ccsds.keywords import Keyword, blocks_of, keywords_of, once_per_class
from orbfuse_ccsds.kinds import KINDS, Context
from orbfuse_ccsds.log import quoted, suggestion
from orbfuse_ccsds.messages import Message
from orbfuse_ccsds.messages.common import Header, UserDefined
from orbfuse_ccsds.reader.values import Value, parse_value

USER_PREFIX = "USER_DEFINED_"


class Draft:
    """A block that is being read."""

    def __init__(self, block: type, context: Context, line: int | None) -> None:
        self.block, self.context, self.line = block, context, line
        self.table = keywords_of(block)
        self.comments: list[str] = []
        self.values: dict[str, Value] = {}
        self._position = -1

    def add_comments(self, comments: Sequence[str], line: int | None) -> None:
        """Keep comments, which belong before the first keyword."""
        if comments and self._position >= 0:
            warn_of_late_comment(self.context, line)
        self.comments += comments

    def add(self, name: str, text: str, line: int | None, unit: str = "") -> None:
        """Take one keyword and the text of its value."""
        log = self.context.log
        if (
            self.block is UserDefined
            and name.startswith(USER_PREFIX)
            and name.strip() != USER_PREFIX
        ):
            self._position = 0
            self._keep(name, text, line)
            return
        keyword = self.table.get(name)
        if keyword is None:
            raise log.refusal(
                "KEYWORD_UNKNOWN",
                f"{quoted(name)} is not a keyword of this part of the {self.context.kind.name}",
                suggestion(name, self.table, "Remove it, move it, or make it a COMMENT"),
                line,
            )
        if keyword.position < self._position:
            warn_of_order(self.context, line)
        self._position = keyword.position
        self.context.expect_version(self.context.kind.first_version(keyword), name, line)
        if text:
            self._keep(name, parse_value(keyword, text, unit, line, log), line)
        elif keyword.required and not keyword.key.blank:
            raise log.refusal("VALUE_MISSING", f"{name} is empty", "Give its value", line)
        elif not keyword.key.blank:
            log.warn("VALUE_MISSING", f"{name} is empty", "Give its value or remove it", line)

    def _keep(self, name: str, value: Value, line: int | None) -> None:
        if name in self.values:
            if self.values[name] != value:
                cause = f"{name} appears twice, with different values"
                raise self.context.log.refusal("KEYWORD_REPEATED", cause, "Keep one", line)
            self.context.log.warn("KEYWORD_REPEATED", f"{name} appears twice", "Keep one", line)
        self.values[name] = value

    def build(self) -> Any:
        """Return the block; refuse it if a compulsory keyword is missing."""
        found: dict[str, Any] = {"comments": tuple(self.comments)}
        if self.block is UserDefined:
            parameters = {name[len(USER_PREFIX) :]: str(text) for name, text in self.values.items()}
            return UserDefined(**found, parameters=parameters)
        self._complete(found)
        for name, value in self.values.items():
            keyword = self.table[name]
            if keyword.index is None:
                found[keyword.attribute] = value
            else:
                found.setdefault(keyword.attribute, {})[keyword.index] = value
        for attribute in _tuples(self.block):
            found[attribute] = tuple(value for _, value in sorted(found[attribute].items()))
        return self.block(**found)

    def _complete(self, found: dict[str, Any]) -> None:
        missing = []
        for keyword in _compulsory(self.block):
            if keyword.name in self.values:
                continue
            if not keyword.key.blank:
                missing.append(keyword.name)
                continue
            cause = f"{keyword.name} is empty or missing"
            self.context.log.warn("VALUE_MISSING", cause, "Give its value", self.line)
            found[keyword.attribute] = "" if keyword.kind is str else None
        if "PARTICIPANT_1" in self.table and not any(
            name.startswith("PARTICIPANT_") for name in self.values
        ):
            missing.append("PARTICIPANT_1")
        if missing:
            names = ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else "")
            cause = f"the block that starts here lacks {names}"
            remedy = f"Add {'it' if len(missing) == 1 else 'them'}"
            raise self.context.log.refusal("KEYWORD_MISSING", cause, remedy, self.line)


@once_per_class
def _compulsory(block: type) -> list[Keyword]:
    return [row for row in keywords_of(block).values() if row.required or row.key.blank]


@once_per_class
def _tuples(block: type) -> set[str]:
    rows = keywords_of(block).values()
    return {row.attribute for row in rows if row.index is not None and not row.by_participant}


def warn_of_order(context: Context, line: int | None) -> None:
    """Warn of a keyword or a block that comes too late."""
    context.log.warn(
        "KEYWORD_ORDER",
        "keywords are out of the standard's order",
        "Reorder them, as orbfuse convert does",
        line,
    )


def warn_of_late_comment(context: Context, line: int | None) -> None:
    """Warn of a comment within a block."""
    cause = "a comment is not at the start of its block"
    context.log.warn("COMMENT_PLACE", cause, "Move it there, as orbfuse convert does", line)


def build_single(context: Context, drafts: Sequence[Draft]) -> Message:
    """Return an OPM, OMM or RDM from the drafts of its header, metadata and data blocks."""

    def build(block: type, required: bool) -> list[Any]:
        found = [draft for draft in drafts if draft.block is block]
        if required and not found:
            found = [Draft(block, context, context.line)]
        return [draft.build() for draft in found]

    parts = {
        "header": build(Header, True)[0],
        "metadata": build(context.kind.metadata, True)[0],
    }
    for nested in blocks_of(context.kind.message):
        blocks = build(nested.kind, nested.required)
        if nested.repeats:
            parts[nested.attribute] = tuple(blocks)
        elif len(blocks) > 1:
            line = [draft.line for draft in drafts if draft.block is nested.kind][1]
            cause = f"{nested.tag} appears twice"
            raise context.log.refusal("BLOCK_REPEATED", cause, "Keep one", line)
        elif blocks:
            parts[nested.attribute] = blocks[0]
    return context.kind.message(
        version=context.version, source=context.log.source, line=context.line, **parts
    )


@once_per_class
def single_layout(message: type) -> tuple[list[type], dict[str, int]]:
    """Return the blocks of an OPM, OMM or RDM in order, and which of them has each keyword."""
    metadata = KINDS[message.__name__.upper()].metadata
    blocks = [Header, metadata, *(nested.kind for nested in blocks_of(message))]
    return blocks, {name: at for at, block in enumerate(blocks) for name in keywords_of(block)}
