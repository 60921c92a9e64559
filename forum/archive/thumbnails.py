"""Thumbnails, made when they are first asked for."""

from collections.abc import Iterable
from contextlib import suppress

from forum import pool, writer
from forum.archive import contents
from forum.archive.errors import Unavailable
from forum.archive.models import Instance, Thumbnail
from forum.imaging import rendering
from forum.imaging.dataset import DataSet
from forum.imaging.errors import Undecodable
from forum.imaging.rendering import View

VIEW = View(size=(256, 256), quality=82, is_preview=True)


def of(instance: Instance) -> bytes:
    """A JPEG, or nothing if the instance cannot be shown."""
    cached = Thumbnail.objects.filter(pk=instance.pk).values_list("data", flat=True).first()
    return make(instance) if cached is None else bytes(cached)


def make(instance: Instance) -> bytes:
    try:
        data = contents.rendered(instance, None, VIEW)
    except Undecodable:
        data = b""

    def save() -> None:
        # The instance may have been replaced or deleted meanwhile.
        if Instance.objects.filter(pk=instance.pk, content_hash=instance.content_hash).exists():
            Thumbnail.objects.update_or_create(pk=instance.pk, defaults={"data": data})

    writer.run(save)
    return data


def icons(instance_keys: Iterable[int]) -> dict[int, DataSet]:
    """Items of Icon Image Sequence, for the instances that can have one."""
    keys = list(instance_keys)
    with pool.reading():
        found = {key: bytes(data) for key, data in Thumbnail.objects.filter(pk__in=keys).values_list("pk", "data")}
        missing = list(Instance.objects.filter(pk__in=set(keys) - found.keys()))
    for instance in missing:
        with suppress(Unavailable):
            found[instance.pk] = make(instance)
    return {key: rendering.icon(data) for key, data in found.items() if data}
