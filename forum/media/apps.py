from importlib import import_module

from django.apps import AppConfig


class MediaConfig(AppConfig):
    name = "forum.media"
    verbose_name = "Discs"

    def ready(self) -> None:
        import_module("forum.media.burning")  # Registers its jobs.
