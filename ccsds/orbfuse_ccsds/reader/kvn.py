"""Messages in Keyword = Value Notation. A file may hold several, one after another."""

import re
from collections.abc import Iterator
from enum import Enum, auto

from orbfuse_ccsds.errors import MessageError
from orbfuse_ccsds.keywords import keywords_of
from orbfuse_ccsds.kinds import Context
from orbfuse_ccsds.log import Log, quoted, suggestion
from orbfuse_ccsds.messages import Message
from orbfuse_ccsds.messages.common import Covariance, Header, OemCovariance, UserDefined
from orbfuse_ccsds.messages.opm import Manoeuvre
from orbfuse_ccsds.reader import blocks, segments
from orbfuse_ccsds.reader.blocks import Draft
from orbfuse_ccsds.reader.kvn_rows import split_records, split_states
from orbfuse_ccsds.reader.ocm import read_kvn_ocm
from orbfuse_ccsds.reader.rows import BATCH_CHARACTERS, Run
from orbfuse_ccsds.reader.segments import SegmentDraft, upper_keyword
from orbfuse_ccsds.text import line_at, longest_line

LONGEST_LINE = 254
_VERSION = re.compile(r"CCSDS_(\w+)_VERS\s*=\s*(.*)", re.IGNORECASE)
_OF_NEXT_MESSAGE = ("KIND_UNSUPPORTED", "VERSION_UNKNOWN")
_TRIANGLE = list(keywords_of(Covariance))[1:]

_NEXT_LINE = re.compile(r"(\s*+)(.+)")
_KEYWORDS_AMONG_ROWS = "(?i:COMMENT|CCSDS_|DATA_ST|META_ST|COVARIANCE_ST)"
_NOT_A_ROW = re.compile(rf"\n *+(?=[CDMcdm]){_KEYWORDS_AMONG_ROWS}")
_STARTS_NO_ROW = re.compile(_KEYWORDS_AMONG_ROWS)


class _Lines:
    """A place in the text, from which lines are taken one by one and rows of data in runs."""

    def __init__(self, text: str) -> None:
        self.text, self.place, self.number = text + "\n", 0, 1

    def __iter__(self) -> Iterator[tuple[int, str]]:
        """Yield the number and the text of each further line that is not blank."""
        while found := _NEXT_LINE.match(self.text, self.place):
            blanks, line = found.groups()
            self.number += blanks.count("\n")
            self.place = found.end()
            yield self.number, line.rstrip()

    def rest_of_run(self) -> str:
        """Take the rows that follow the last line, up to about the size of a batch."""
        start = self.place
        limit = self.text.find("\n", min(start + BATCH_CHARACTERS, len(self.text) - 1))
        other = _NOT_A_ROW.search(self.text, start, limit)
        self.place = other.start() if other else limit
        self.number += self.text.count("\n", start, self.place)
        return self.text[start : self.place]


def read_kvn(text: str, log: Log) -> list[Message]:
    """Return the messages in decoded text."""
    length, number = longest_line(text, log.source)
    if "\t" in text:
        remedy = "Use blanks, as orbfuse convert does"
        log.warn("TAB", "the file holds tabs", remedy, line_at(text, text.index("\t")))
    lines = _Lines(text.replace("\t", " "))
    opening: Context | None = _first_version_line(lines, log)
    # The lines of an OCM may have any length.
    if length > LONGEST_LINE and opening and opening.kind.name != "OCM":
        cause = f"a line is longer than {LONGEST_LINE} characters"
        log.warn("LINE_LONG", cause, "Shorten it", number)
    messages = []
    while opening is not None:
        reader = _Reader(opening, lines)
        try:
            messages.append(reader.read())
        except MessageError as error:
            # The element sets of a catalogue do not depend on each other.
            if opening.kind.name != "OMM" or error.problem.reason in _OF_NEXT_MESSAGE:
                raise
            log.set_aside(error)
            later = (_open(line, number, log) for number, line in lines)
            reader.following = reader.following or next(filter(None, later), None)
        opening = reader.following
    return messages


def _open(line: str, number: int, log: Log) -> Context | None:
    match = _VERSION.fullmatch(line)
    if match is None:
        return None
    upper_keyword(line[: match.end(1)], number, log)
    return Context.open(match[1].upper(), match[2], number, log)


def _first_version_line(lines: _Lines, log: Log) -> Context:
    for number, line in lines:
        if opening := _open(line, number, log):
            return opening
        if "=" in line and not _is_comment(line):
            cause = f"{quoted(line)} comes before the version line"
            remedy = "Start the message with a line such as CCSDS_TDM_VERS = 2.0"
            raise log.refusal("VERSION_MISSING", cause, remedy, number)
        cause = "text before the version line was passed over"
        log.warn("TEXT_BEFORE_MESSAGE", cause, "Make it a COMMENT after that line", number)
    remedy = "Start the message with a line such as CCSDS_TDM_VERS = 2.0"
    raise log.refusal("VERSION_MISSING", "the message has no version line", remedy, 1)


def _is_comment(line: str) -> bool:
    return line[:7].upper() == "COMMENT"


class _Part(Enum):
    HEADER = auto()
    METADATA = auto()
    BEFORE_DATA = auto()
    DATA = auto()
    COVARIANCE = auto()
    AFTER_DATA = auto()


# For each part of a message, the markers that may end it and the part that each opens.
_MARKERS = {
    "TDM": {
        _Part.HEADER: {"META_START": _Part.METADATA},
        _Part.METADATA: {"META_STOP": _Part.BEFORE_DATA},
        _Part.BEFORE_DATA: {"DATA_START": _Part.DATA},
        _Part.DATA: {"DATA_STOP": _Part.AFTER_DATA},
        _Part.AFTER_DATA: {"META_START": _Part.METADATA},
    },
    "OEM": {
        _Part.HEADER: {"META_START": _Part.METADATA},
        _Part.METADATA: {"META_STOP": _Part.DATA},
        _Part.DATA: {"META_START": _Part.METADATA, "COVARIANCE_START": _Part.COVARIANCE},
        _Part.COVARIANCE: {"COVARIANCE_STOP": _Part.AFTER_DATA},
        _Part.AFTER_DATA: {"META_START": _Part.METADATA, "COVARIANCE_START": _Part.COVARIANCE},
    },
}


class _Reader:
    """Reads one message, and stops at the version line of the ``following`` one."""

    def __init__(self, context: Context, lines: _Lines) -> None:
        self.context, self.log, self.lines = context, context.log, lines
        self.following: Context | None = None
        self.comments: list[str] = []
        self.comment_line = 0
        self.header = Draft(Header, context, context.line)
        self.drafts: list[SegmentDraft] = []
        self.runs: list[Run] = []
        self.in_data = False

    def read(self) -> Message:
        if self.context.kind.name == "OCM":
            return read_kvn_ocm(self.context, self.header, self._lines(), self.comments)
        if self.context.kind.name not in _MARKERS:
            return self._read_single()
        self._read_segments()
        parts = (self.context, self.header.build(), self.drafts, self.runs)
        if self.context.kind.name == "TDM":
            return segments.build_tdm(*parts, lambda batch: split_records(batch, self.log))
        return segments.build_oem(*parts, lambda batch: split_states(batch, self.log))

    def _lines(self) -> Iterator[tuple[int, str]]:
        """Yield the lines that shape the message; keep comments and rows of data aside."""
        for number, line in self.lines:
            if self.in_data and not _STARTS_NO_ROW.match(line):
                self._give_comments_to_data()
                self.runs.append(Run(line + self.lines.rest_of_run(), number, len(self.drafts) - 1))
            elif line[0] not in "Cc":
                yield number, line
            elif _is_comment(line):
                self._keep_comment(line, number)
            elif following := _open(line, number, self.log):
                self.following = following
                return
            else:
                yield number, line

    def _keep_comment(self, line: str, number: int) -> None:
        upper_keyword(line[:7], number, self.log)
        if line[7:8].strip():
            self.log.warn("COMMENT_FORM", "no blank follows COMMENT", "Add one", number)
        if not self.comments:
            self.comment_line = number
        self.comments.append(line[7:].removeprefix(" "))

    def _give_comments(self, draft: Draft) -> None:
        draft.add_comments(self.comments, self.comment_line)
        self.comments.clear()

    def _give_comments_to_data(self) -> None:
        if self.comments and self.runs and self.runs[-1].segment == len(self.drafts) - 1:
            blocks.warn_of_late_comment(self.context, self.comment_line)
        self.drafts[-1].comments += self.comments
        self.comments.clear()

    def _pair(self, line: str, number: int) -> tuple[str, str]:
        name, equals, text = line.partition("=")
        if not equals:
            raise self._no_pair(line, number)
        return upper_keyword(name.rstrip(), number, self.log), text.lstrip()

    def _no_pair(self, line: str, number: int) -> MessageError:
        cause = f"{quoted(line)} is neither a keyword with its value nor expected here"
        remedy = "Write KEYWORD = value, or make the line a COMMENT"
        return self.log.refusal("LINE_MALFORMED", cause, remedy, number)

    def _read_single(self) -> Message:
        kind = self.context.kind
        order, place_of = blocks.single_layout(kind.message)
        drafts, latest, last_place = [self.header], {0: self.header}, 0
        for number, line in self._lines():
            if line.upper() in ("META_START", "META_STOP"):
                cause = f"{line.upper()} has no place in an {kind.name}"
                self.log.warn("MARKER_NEEDLESS", cause, "Remove it", number)
                continue
            name, text = self._pair(line, number)
            is_user = name.startswith(blocks.USER_PREFIX)
            place = order.index(UserDefined) if is_user else place_of.get(name)
            if place is None:
                cause = f"{quoted(name)} is not a keyword of an {kind.name}"
                remedy = suggestion(name, place_of, "Remove it, or start it with USER_DEFINED_")
                raise self.log.refusal("KEYWORD_UNKNOWN", cause, remedy, number)
            if place < last_place:
                blocks.warn_of_order(self.context, number)
            if place not in latest or (order[place] is Manoeuvre and name in latest[place].values):
                latest[place] = Draft(order[place], self.context, number)
                drafts.append(latest[place])
            self._give_comments(latest[place])
            latest[place].add(name, text, number)
            last_place = place
        self._give_comments(latest[last_place])
        return blocks.build_single(self.context, drafts)

    def _read_segments(self) -> None:
        markers = _MARKERS[self.context.kind.name]
        part, number = _Part.HEADER, self.context.line or 1
        # The block whose keywords are being read, if any is.
        draft: Draft | None = self.header
        for number, line in self._lines():
            if draft is not None and "=" in line:
                if self.comments:
                    self._give_comments(draft)
                draft.add(*self._pair(line, number), number)
            elif opened := markers[part].get(line.upper()):
                upper_keyword(line, number, self.log)
                self._leave(part, number)
                part, self.in_data, draft = opened, opened is _Part.DATA, None
                if part is _Part.METADATA:
                    draft = Draft(self.context.kind.metadata, self.context, number)
                    self.drafts.append(SegmentDraft(draft))
            elif line.upper().endswith(("_START", "_STOP")) and "=" not in line:
                raise self._unexpected(line, part, number)
            elif draft is not None:
                raise self._no_pair(line, number)
            elif part is _Part.COVARIANCE:
                self._add_to_covariance(line, number)
            else:
                raise self._unexpected(line, part, number)
        if "META_START" not in markers[part]:
            raise self.log.refusal(
                "FILE_CUT_SHORT",
                f"the message ends without {next(iter(markers[part]))}",
                "Check that the file is complete",
                line_at(self.lines.text, len(self.lines.text[: self.lines.place].rstrip())),
            )
        self._leave(part, number)

    def _leave(self, part: _Part, number: int) -> None:
        if part is _Part.HEADER:
            self._give_comments(self.header)
        elif part is _Part.METADATA:
            self._give_comments(self.drafts[-1].metadata)
        else:
            if part is _Part.COVARIANCE:
                self._close_covariance(number)
            self._give_comments_to_data()

    def _unexpected(self, line: str, part: _Part, number: int) -> MessageError:
        expected = list(_MARKERS[self.context.kind.name][part])
        if part is _Part.DATA:
            is_tdm = self.context.kind.name == "TDM"
            expected.insert(0, "KEYWORD = epoch value" if is_tdm else "an epoch and its state")
        cause = f"{quoted(line)} stands where {' or '.join(expected)} should"
        remedy = "Correct the line, or add what is missing before it"
        return self.log.refusal("LINE_MALFORMED", cause, remedy, number)

    def _add_to_covariance(self, line: str, number: int) -> None:
        drafts = self.drafts[-1].covariances
        name, text = self._pair(line, number) if "=" in line else (None, line)
        if not drafts or (name in ("EPOCH", "COV_REF_FRAME") and "CX_X" in drafts[-1].values):
            self._close_covariance(number)
            self.context.expect_version("2.0", "covariance", number)
            drafts.append(Draft(OemCovariance, self.context, number))
        self._give_comments(drafts[-1])
        if name is not None:
            drafts[-1].add(name, text, number)
            return
        have = sum(name in drafts[-1].values for name in _TRIANGLE)
        row = {0: 1, 1: 2, 3: 3, 6: 4, 10: 5, 15: 6}.get(have)
        if len(line.split()) != row:
            raise self._bad_triangle(number)
        for name, text in zip(_TRIANGLE[have:], line.split(), strict=False):
            drafts[-1].add(name, text, number)

    def _close_covariance(self, number: int) -> None:
        drafts = self.drafts[-1].covariances
        if drafts and _TRIANGLE[-1] not in drafts[-1].values:
            raise self._bad_triangle(number)

    def _bad_triangle(self, number: int) -> MessageError:
        cause = "the covariance is not the lower triangle of a 6 by 6 matrix"
        remedy = "Give six rows, of 1, 2, 3, 4, 5 and 6 numbers"
        return self.log.refusal("COVARIANCE_MALFORMED", cause, remedy, number)
