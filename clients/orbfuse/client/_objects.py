"""The objects of the catalogue."""

from collections.abc import Iterator, Sequence

from google.protobuf.field_mask_pb2 import FieldMask

from orbfuse.client._calls import Calls, given
from orbfuse_api.v1 import (
    objects_pb2,
)


class ObjectCalls(Calls):
    """The methods of `Client` for objects."""

    def objects(
        self,
        query: str = "",
        *,
        failed: bool = False,
        reentering: bool = False,
        contested: bool = False,
    ) -> Iterator[objects_pb2.SpaceObject]:
        """Yield the objects, or those with a name that begins with ``query``."""
        request = objects_pb2.ListObjectsRequest(
            query=query, failed=failed, reentering=reentering, contested=contested
        )
        for page in self._link.pages(self._objects.ListObjects, request):
            yield from page.objects

    def object(self, object_id: str) -> objects_pb2.SpaceObject:
        """Return an object by catalogue number, designator, alias or name."""
        request = objects_pb2.GetObjectRequest(name=f"objects/{object_id}")
        return self._link.call(self._objects.GetObject, request)

    def create_object(
        self, object_id: str, *, display_name: str = "", aliases: Sequence[str] = ()
    ) -> objects_pb2.SpaceObject:
        """Add an object ahead of its prior."""
        new = objects_pb2.SpaceObject(display_name=display_name, aliases=aliases)
        request = objects_pb2.CreateObjectRequest(object_id=object_id, object=new)
        return self._link.call(self._objects.CreateObject, request, safe=False)

    def update_object(
        self,
        object_id: str,
        *,
        display_name: str | None = None,
        aliases: Sequence[str] | None = None,
    ) -> objects_pb2.SpaceObject:
        """Replace an object's name, its aliases, or both."""
        changes = given(display_name=display_name, aliases=aliases)
        request = objects_pb2.UpdateObjectRequest(
            object=objects_pb2.SpaceObject(name=f"objects/{object_id}", **changes),
            update_mask=FieldMask(paths=changes),
        )
        return self._link.call(self._objects.UpdateObject, request)

    def delete_object(self, object_id: str) -> None:
        """Remove an object that has never had an orbit or a track."""
        request = objects_pb2.DeleteObjectRequest(name=f"objects/{object_id}")
        self._link.call(self._objects.DeleteObject, request, safe=False)
