from importlib import import_module

from django.apps import AppConfig


class WorklistConfig(AppConfig):
    name = "worklist"

    def ready(self) -> None:
        import_module("worklist.progress")  # Listens for stored instances.
