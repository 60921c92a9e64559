from importlib import import_module

from django.apps import AppConfig


class Hl7Config(AppConfig):
    name = "worklist.hl7"
    verbose_name = "HL7"

    def ready(self) -> None:
        import_module("worklist.hl7.results")  # Listens for stored instances, and registers its kind of job.
