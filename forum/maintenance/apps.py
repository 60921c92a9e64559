from importlib import import_module

from django.apps import AppConfig


class CareConfig(AppConfig):
    name = "forum.maintenance"
    # The released label, which names the tables and the migrations.
    label = "care"
    verbose_name = "Care of the data"

    def ready(self) -> None:
        import_module("forum.maintenance.journal_entries")  # Listens for corrections.
        import_module("forum.maintenance.reindex_job")  # Registers its job.
        import_module("forum.maintenance.scrub")  # Registers its job.
