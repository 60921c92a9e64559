from importlib import import_module

from django.apps import AppConfig


class CareConfig(AppConfig):
    name = "forum.care"
    verbose_name = "Care of the data"

    def ready(self) -> None:
        import_module("forum.care.recording")  # Listens for corrections.
        import_module("forum.care.rereading")  # Registers its job.
        import_module("forum.care.scrub")  # Registers its job.
