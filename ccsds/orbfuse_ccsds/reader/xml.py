"""Messages in XML, qualified or not, alone or in a combined NDM (CCSDS 505.0-B)."""

import re
from collections.abc import Sequence
from functools import lru_cache

from lxml import etree

from orbfuse_ccsds import limits
from orbfuse_ccsds.errors import MessageError
from orbfuse_ccsds.keywords import blocks_of
from orbfuse_ccsds.kinds import KINDS, OTHER_KINDS, Context
from orbfuse_ccsds.log import Log, quoted
from orbfuse_ccsds.messages import Message
from orbfuse_ccsds.messages.common import Header, OemCovariance
from orbfuse_ccsds.reader import blocks, segments
from orbfuse_ccsds.reader.blocks import Draft
from orbfuse_ccsds.reader.segments import STATE_KEYWORDS, RecordTexts, SegmentDraft
from orbfuse_ccsds.reader.values import parse_number, unit_factor
from orbfuse_ccsds.text import line_at

Element = etree._Element

_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
_NAMESPACES = ("urn:ccsds:schema:ndmxml", "urn:ccsds:recommendation:navigation:schema:ndmxml")
_STATE_TAGS = ["EPOCH", *STATE_KEYWORDS]
_STATE_UNITS = ["", *["km"] * 3, *["km/s"] * 3, *["km/s**2"] * 3]
_RECORD_UNITS = {"ANGLE_1": "deg", "ANGLE_2": "deg", "RHUMIDITY": "%"}


def parse_document(text: str, log: Log) -> Element:
    """Return the root element of decoded text. No DTD is read and no entity expanded."""
    if (place := text.find("<!DOCTYPE")) >= 0:
        cause = "the XML has a DOCTYPE, which no CCSDS message needs and orbfuse never expands"
        raise log.refusal("XML_DTD", cause, "Remove it and its entities", line_at(text, place))
    if text.count("<") > limits.MAX_XML_TAGS:
        cause = f"the XML has more than the limit of {limits.MAX_XML_TAGS:,} tags"
        raise log.refusal("TOO_LARGE", cause, "Split it into smaller files")
    # The text is decoded already, so the encoding that it declares no longer holds.
    if declaration := _DECLARATION.match(text):
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    parser = etree.XMLParser(
        resolve_entities=False,
        no_network=True,
        load_dtd=False,
        remove_comments=True,
        remove_pis=True,
        remove_blank_text=True,
        collect_ids=False,
    )
    try:
        root = etree.fromstring(text.encode(errors="replace"), parser)
    except etree.XMLSyntaxError as error:
        if "depth" in error.msg:
            raise _too_deep(error.lineno, log) from None
        cause = f"the XML is not well formed: {' '.join(error.msg.split())[:200]}"
        remedy = "Correct it, and check that the file is complete"
        raise log.refusal("XML_MALFORMED", cause, remedy, error.lineno or 1) from None
    return root


def _too_deep(line: int | None, log: Log) -> MessageError:
    cause = "the XML is nested deeper than any CCSDS message"
    return log.refusal("NESTING_TOO_DEEP", cause, "Check that it is the right file", line)


def read_xml(text: str, log: Log) -> tuple[list[Message], list[str] | None]:
    """Return the messages in decoded text, and the comments of the NDM if they are in one."""
    root = parse_document(text, log)
    namespace = etree.QName(root).namespace
    if namespace and namespace not in _NAMESPACES:
        cause = f"{quoted(namespace)} is not the namespace of CCSDS messages"
        log.warn("XML_NAMESPACE", cause, "Remove it", _line(root))
    if _tag(root).upper() != "NDM":
        return [_message(root, log)], None
    messages, comments = [], []
    for child in _children(root, log):
        if _tag(child) == "COMMENT":
            comments += _comment(child, log)
        elif _tag(child) == "MESSAGE_ID":
            comments.append(f"MESSAGE_ID = {_text(child, log)}")
        elif _tag(child).upper() in OTHER_KINDS:
            cause = f"the {_tag(child).upper()} in this NDM was passed over"
            log.warn("KIND_UNSUPPORTED", cause, f"orbfuse reads {', '.join(KINDS)}", _line(child))
        else:
            messages.append(_message(child, log))
    if not messages:
        cause = f"the NDM holds none of {', '.join(KINDS)}"
        raise log.refusal("DATA_MISSING", cause, "Check that it is the right file", _line(root))
    return messages, comments


@lru_cache(maxsize=1024)
def _local(tag: str) -> str:
    return tag.rpartition("}")[2]


def _tag(element: Element) -> str:
    return _local(element.tag)


def _line(element: Element) -> int:
    return element.sourceline or 1  # type: ignore[return-value]


def _children(element: Element, log: Log) -> list[Element]:
    children = list(element)
    for holder, text in [(element, element.text), *((child, child.tail) for child in children)]:
        if text and not text.isspace():
            cause = f"the text {quoted(text.strip())} is in no keyword's element"
            raise log.refusal("XML_STRAY_TEXT", cause, "Remove it", _line(holder))
    return children


def _raw_text(element: Element, log: Log) -> str:
    if len(element):
        raise _unexpected(element[0], element, log)
    return (element.text or "").replace("\t", " ").replace("\r", "\n")


def _text(element: Element, log: Log) -> str:
    return " ".join(filter(None, map(str.strip, _raw_text(element, log).split("\n"))))


def _comment(element: Element, log: Log) -> list[str]:
    text = _raw_text(element, log).rstrip()
    return [line.strip() for line in text.strip().split("\n")] if "\n" in text else [text]


def _unexpected(child: Element, parent: Element, log: Log) -> MessageError:
    cause = f"the element {quoted(_tag(child))} has no place in {quoted(_tag(parent))}"
    return log.refusal("KEYWORD_UNKNOWN", cause, "Remove it or move it", _line(child))


def _pair(parent: Element, first: str, second: str, log: Log) -> list[Element]:
    children = _children(parent, log)
    if [_tag(child) for child in children] != [first, second]:
        cause = f"{_tag(parent)} does not hold one {first} and then one {second}"
        remedy = "Add what is missing and remove the rest"
        raise log.refusal("XML_STRUCTURE", cause, remedy, _line(parent))
    return children


def _draft(element: Element, block: type, context: Context) -> Draft:
    draft = Draft(block, context, _line(element))
    for child in _children(element, context.log):
        name = _tag(child)
        if name == "COMMENT":
            draft.add_comments(_comment(child, context.log), _line(child))
            continue
        if name == "USER_DEFINED":
            name = blocks.USER_PREFIX + child.get("parameter", "").strip()
        draft.add(name, _text(child, context.log), _line(child), child.get("units", ""))
    return draft


def _message(root: Element, log: Log) -> Message:
    name = _tag(root).upper()
    if name not in KINDS and name not in OTHER_KINDS:
        cause = f"the XML element {quoted(_tag(root))} is not a CCSDS message"
        remedy = f"Give one of {', '.join(KINDS)} or a combined NDM"
        raise log.refusal("FORMAT_UNKNOWN", cause, remedy, _line(root))
    context = Context.open(name, root.get("version", "").strip(), _line(root), log)
    if root.get("id") != f"CCSDS_{name}_VERS":
        cause = f"the id of the {name} is wrong or missing"
        log.warn("XML_ID", cause, f'Write id="CCSDS_{name}_VERS"', _line(root))
    head, body = _pair(root, "header", "body", log)
    header = _draft(head, Header, context)
    parts = []
    for segment in _children(body, log):
        if _tag(segment) != "segment":
            raise _unexpected(segment, body, log)
        metadata, data = _pair(segment, "metadata", "data", log)
        parts.append((_draft(metadata, context.kind.metadata, context), data))
    if name in ("TDM", "OEM"):
        return _segmented(context, header, parts)
    if len(parts) != 1:
        cause = f"the {name} has {len(parts)} segments"
        raise log.refusal("XML_STRUCTURE", cause, "Give it exactly one", _line(body))
    return blocks.build_single(context, [header, parts[0][0], *_data_drafts(parts[0][1], context)])


def _data_drafts(data: Element, context: Context) -> list[Draft]:
    known = {nested.tag: nested.kind for nested in blocks_of(context.kind.message)}
    drafts, comments, last_place = [], [], 0
    for child in _children(data, context.log):
        if _tag(child) == "COMMENT":
            comments += _comment(child, context.log)
            continue
        if _tag(child) not in known:
            raise _unexpected(child, data, context.log)
        place = list(known).index(_tag(child))
        if place < last_place:
            blocks.warn_of_order(context, _line(child))
        last_place = place
        draft = _draft(child, known[_tag(child)], context)
        if draft.values or draft.comments:
            drafts.append(draft)
    # KVN cannot tell the comments of the data from those of its first block.
    if drafts:
        drafts[0].comments[:0] = comments
    return drafts


def _segmented(context: Context, header: Draft, parts: list[tuple[Draft, Element]]) -> Message:
    log, is_tdm = context.log, context.kind.name == "TDM"
    row_tag = "observation" if is_tdm else "stateVector"
    drafts = []
    rows: list[Element] = []
    for metadata, data in parts:
        draft = SegmentDraft(metadata, len(rows))
        drafts.append(draft)
        for child in _children(data, log):
            tag = _local(child.tag)
            if tag == row_tag:
                rows.append(child)
            elif tag == "COMMENT":
                if len(rows) > draft.first_row:
                    blocks.warn_of_late_comment(context, _line(child))
                draft.comments += _comment(child, log)
            elif tag == "covarianceMatrix" and not is_tdm:
                context.expect_version("2.0", "covariance", _line(child))
                draft.covariances.append(_draft(child, OemCovariance, context))
            else:
                raise _unexpected(child, data, log)
    lines = list(map(_line, rows))
    if is_tdm:
        return segments.build_tdm(context, header.build(), drafts, rows, lines, _split_records)
    for draft, stop in zip(drafts, [*(d.first_row for d in drafts[1:]), len(rows)], strict=False):
        for row in rows[draft.first_row : stop]:
            while len(row) and _tag(row[0]) == "COMMENT":
                draft.comments += _comment(row[0], log)
                del row[0]
    return segments.build_oem(
        context, header.build(), drafts, rows, lines, lambda row: _split_state(row, log)
    )


def _split_records(rows: Sequence[Element], lines: Sequence[int], log: Log) -> RecordTexts:
    names, tags, values = [], [], []
    for row, line in zip(rows, lines, strict=True):
        if len(row) != 2 or _local((epoch := row[0]).tag) != "EPOCH":
            cause = "the observation is not one EPOCH and then one value"
            remedy = "Give each value an observation of its own"
            raise log.refusal("RECORD_MALFORMED", cause, remedy, line)
        value = row[1]
        name, text = _local(value.tag), value.text or ""
        if len(value) or len(epoch) or value.keys():
            text = _in_unit(value, _RECORD_UNITS.get(name, ""), log)
            _raw_text(epoch, log)
        names.append(name)
        tags.append(epoch.text or "")
        values.append(text)
    return names, tags, values


def _in_unit(element: Element, unit: str, log: Log) -> str:
    text, name, line = _raw_text(element, log), _tag(element), _line(element)
    factor = unit_factor(element.get("units", ""), unit, name, line, log)
    return text if factor == 1 else repr(parse_number(text.strip(), name, line, log) * factor)


def _split_state(row: Element, log: Log) -> list[str]:
    children = list(row)
    tags = [_local(child.tag) for child in children]
    if len(tags) not in (7, 10) or tags != _STATE_TAGS[: len(tags)]:
        cause = f"the stateVector does not hold {', '.join(_STATE_TAGS[:7])} in that order"
        remedy = "Give position and velocity, and all or none of the acceleration"
        raise log.refusal("STATE_MALFORMED", cause, remedy, _line(row))
    return [
        (child.text or "")
        if child.get("units", unit) == unit and not len(child)
        else _in_unit(child, unit, log)
        for child, unit in zip(children, _STATE_UNITS, strict=False)
    ]
