"""Turning a file into another format."""

from collections.abc import Sequence
from dataclasses import replace

from orbfuse._api._arguments import checked
from orbfuse._values import Config, Data, content, files_of, within_folders
from orbfuse_ccsds import Message, MessageError, Ocm, Oem, Opm, Problem, Writing, read_bytes, write

_OCM_ENCODINGS = {"ocm": "kvn", "ocm-xml": "xml"}


@checked
def convert(
    file: Data,
    to: str,
    *,
    sensor_id: str = "",
    object_id: str = "",
    config: Config = None,
) -> Writing:
    """Return the messages of a file, or of all the files in a folder, as one text.

    Args:
        to: ``kvn`` or ``xml``; for element sets also ``tle``, ``json`` or ``csv``; for ephemerides
            and states also ``ocm`` or ``ocm-xml``.
        sensor_id: With ``object_id``, stands in where a table or an ephemeris does not say.
        config: A settings file, for the contact that an OCM names.
    """
    readings = [
        read_bytes(content(one), str(one), sensor_id=sensor_id, object_id=object_id)
        for one in within_folders(files_of(file, "file"))
    ]
    messages = [message for reading in readings for message in reading.messages]
    warnings = [warning for reading in readings for warning in reading.warnings]
    if to in _OCM_ENCODINGS:
        messages, to = _as_ocms(messages, config, warnings), _OCM_ENCODINGS[to]
    comments = [comment for reading in readings for comment in reading.comments]
    written = write(messages, to, comments=comments)
    said = {(warning.reason, warning.cause) for warning in warnings}
    warnings += [new for new in written.warnings if (new.reason, new.cause) not in said]
    return Writing(text=written.text, warnings=tuple(warnings))


def _as_ocms(messages: Sequence[Message], config: Config, warnings: list[Problem]) -> list[Message]:
    from orbfuse._api._files import load_environment, load_settings
    from orbfuse_fusion.exchange.ocm_messages import to_ocms
    from orbfuse_fusion.exchange.ocm_orbits import as_orbits

    settings = load_settings(config)
    environment, found = load_environment(settings), list[Message]()
    # An OCM stays as it is, unless it is to be brought to the form of TraCSS.
    for message in as_orbits(messages, warnings) if settings.ocm.operator else messages:
        if isinstance(message, Ocm):
            found.append(message)
        elif isinstance(message, Oem | Opm):
            # The contact is the originator's, so both are ours or neither is.
            if settings.ocm.operator or not message.header.originator:
                header = replace(message.header, originator=settings.products.originator)
                message = replace(message, header=header)
            found += to_ocms(message, settings.ocm, environment, warnings)
        else:
            cause = f"An OCM holds states, which this {type(message).__name__.upper()} does not"
            remedy = (
                "Make an ephemeris with `orbfuse propagate` or `orbfuse fuse`, and convert that"
            )
            raise MessageError("NOT_AN_EPHEMERIS", cause, remedy, message.source, message.line)
    return found
