from importlib import import_module

from django.apps import AppConfig


class LinkConfig(AppConfig):
    name = "dimse_gateway.link"
    verbose_name = "Link stations"

    def ready(self) -> None:
        import_module("dimse_gateway.link.watcher")  # Registers its jobs.
