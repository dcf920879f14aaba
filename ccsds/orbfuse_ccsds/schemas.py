"""Validation against the official NDM/XML schemas, which the user supplies."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from os import PathLike
from pathlib import Path

import xmlschema
from lxml import etree

from orbfuse_ccsds.errors import MessageError, Problem
from orbfuse_ccsds.log import Log
from orbfuse_ccsds.reader.xml import Element, parse_document
from orbfuse_ccsds.reading import Reading
from orbfuse_ccsds.text import decode
from orbfuse_ccsds.writing import write

_SHOWN = 10
_MESSAGE_FILE = re.compile(r"-([a-z]{3})-(\d\.\d)\.xsd$")
_REMEDY = "Give the folder of the NDM/XML schemas that SANA publishes"


@dataclass(frozen=True)
class _Master:
    """A master schema: the messages it covers, and the namespace of their elements, if any."""

    path: Path
    covers: frozenset[tuple[str, str]]
    namespace: str | None

    @cached_property
    def schema(self) -> xmlschema.XMLSchema:
        try:
            return xmlschema.XMLSchema(str(self.path), allow="local", defuse="always")
        except (xmlschema.XMLSchemaException, OSError, SyntaxError) as error:
            raise _unusable(self.path, error) from None


def _unusable(path: Path, error: Exception) -> MessageError:
    cause = f"the schema cannot be loaded: {str(error).strip().splitlines()[0]}"
    return MessageError("SCHEMA_UNUSABLE", cause, _REMEDY, str(path))


def _survey(master: Path) -> _Master:
    """Follow a master's includes and imports among the files next to it."""
    covers, namespace, names = set(), None, [master.name]
    for name in names:
        try:
            parser = etree.XMLParser(resolve_entities=False, no_network=True)
            root = etree.fromstring((master.parent / name).read_bytes(), parser)
        except (OSError, etree.XMLSyntaxError) as error:
            raise _unusable(master.parent / name, error) from None
        if named := _MESSAGE_FILE.search(name):
            covers.add((named[1], named[2]))
            if root.get("elementFormDefault") == "qualified":
                namespace = root.get("targetNamespace", namespace)
        linked = {
            child.get("schemaLocation", "").rpartition("/")[2] for child in root.iterfind("*")
        }
        names += sorted(linked - {"", *names})
    return _Master(master, frozenset(covers), namespace)


class Schemas:
    """The sets of schemas in a folder, at any depth. Each is loaded when first needed."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self._folder = str(folder)
        paths = sorted(Path(folder).rglob("*master*.xsd"), key=lambda path: path.name, reverse=True)
        if not paths:
            cause = "there is no master schema (*master*.xsd) here"
            raise MessageError("SCHEMA_MISSING", cause, _REMEDY, self._folder)
        self._masters = [_survey(path) for path in paths]

    def faults(self, data: bytes, reading: Reading, source: str) -> list[Problem]:
        """Return what the best-fitting set finds wrong with a file that has been read.

        A file that is not XML is judged by the XML that it converts to.
        """
        converted = reading.format != "xml"
        text = write(reading.messages, "xml").text if converted else decode(data, source)[0]
        root = parse_document(text, Log(source))
        found = []
        for master in self._fitting(root, converted):
            if converted:
                for element in root.iterdescendants():
                    element.tag = etree.QName(master.namespace, etree.QName(element).localname).text
            errors = list(islice(master.schema.iter_errors(root), _SHOWN))
            if not errors:
                return []
            found.append([_problem(error, source, converted) for error in errors])
        cause = f"no schema in {self._folder} is for this kind, version and namespace of message"
        unfit = Problem(reason="SCHEMA_MISSING", cause=cause, remedy=_REMEDY, source=source)
        return min(found, key=len, default=[unfit])

    def _fitting(self, root: Element, any_namespace: bool) -> list[_Master]:
        messages = list(root) if etree.QName(root).localname == "ndm" else [root]
        needed = {
            (etree.QName(message).localname, message.get("version"))
            for message in messages
            if message.get("version")
        }
        namespace = etree.QName(root[-1]).namespace
        return [
            master
            for master in self._masters
            if needed <= master.covers and (any_namespace or master.namespace == namespace)
        ]


def _problem(error: xmlschema.XMLSchemaValidationError, source: str, converted: bool) -> Problem:
    where = re.sub(r"\{[^}]*\}|\w+:", "", error.path or "the document")
    reason = " ".join(str(error.reason or error.message).split())[:300].rstrip(".")
    return Problem(
        reason="SCHEMA_INVALID",
        cause=f"{'as XML, ' if converted else ''}{where} breaks the schema: {reason}",
        remedy="Correct it; orbfuse convert mends what is only form",
        source=source,
        line=None if converted else error.sourceline,
    )
