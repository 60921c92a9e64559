from importlib import import_module

from django.apps import AppConfig


class ClinicalConfig(AppConfig):
    name = "forum.clinical"
    verbose_name = "Clinical entries"

    def ready(self) -> None:
        # Both listen for corrections, in this order: a value that a merge leaves in doubt withdraws its reports.
        import_module("forum.clinical.merges")
        import_module("forum.clinical.reports")
