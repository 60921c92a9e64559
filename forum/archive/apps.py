from importlib import import_module

from django.apps import AppConfig


class ArchiveConfig(AppConfig):
    name = "forum.archive"

    def ready(self) -> None:
        # This module keeps jobs from running on an index that is not the live one.
        import_module("forum.archive.storage.live_index")
        # This one listens for stored instances, and registers its job.
        import_module("forum.archive.thumbnails")
