from importlib import import_module

from django.apps import AppConfig


class RemoteConfig(AppConfig):
    name = "dimse_gateway.remote"
    verbose_name = "Other archives"

    def ready(self) -> None:
        import_module("dimse_gateway.remote.schedule")  # Registers its jobs.
