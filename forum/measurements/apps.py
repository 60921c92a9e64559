from importlib import import_module

from django.apps import AppConfig


class MeasurementsConfig(AppConfig):
    name = "forum.measurements"
    verbose_name = "Measurements"

    def ready(self) -> None:
        import_module("forum.measurements.extraction")  # Listens for stored instances, and registers its job.
