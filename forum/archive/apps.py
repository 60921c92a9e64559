from importlib import import_module

from django.apps import AppConfig


class ArchiveConfig(AppConfig):
    name = "forum.archive"

    def ready(self) -> None:
        import_module("forum.archive.thumbnails")  # Listens for stored instances, and registers its job.
