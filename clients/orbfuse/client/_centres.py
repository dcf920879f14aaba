"""Links and mirrors between centres."""

from collections.abc import Iterator
from typing import Self

from orbfuse.client._calls import Calls, OnBreak, given, numbered
from orbfuse.client._mirror import mirror
from orbfuse_api.v1 import (
    links_pb2,
    mirror_pb2,
)


class CentreCalls(Calls):
    """The methods of `Client` for working with other centres."""

    def create_link(
        self,
        label: str,
        *,
        object_id: str | None = None,
        sensor_id: str | None = None,
        centre: str = "",
    ) -> links_pb2.Link:
        """Say which object, or which sensor, a centre means by one of its own names."""
        link = links_pb2.Link(
            label=label, centre=centre, **given(object_id=object_id, sensor_id=sensor_id)
        )
        request = links_pb2.CreateLinkRequest(link=link)
        return self._link.call(self._links.CreateLink, request, safe=False)

    def links(self) -> Iterator[links_pb2.Link]:
        """Yield your links, newest first, with those that were undone."""
        for page in self._link.pages(self._links.ListLinks, links_pb2.ListLinksRequest()):
            yield from page.links

    def undo_link(self, name: str) -> links_pb2.Link:
        """End a link, by its name, ``links/3``, or its number."""
        request = links_pb2.UndoLinkRequest(name=numbered("links", name))
        return self._link.call(self._links.UndoLink, request)

    def mirror(
        self, source: Self, *, once: bool = False, on_break: OnBreak | None = None
    ) -> Iterator[mirror_pb2.ApplyChangesResponse]:
        """Follow another server's shared sensors and tracks into this one, and yield what is new.

        It goes on for ever and through outages, or with ``once`` until it has caught up.
        """
        return mirror(source._link, self._link, once, on_break)
