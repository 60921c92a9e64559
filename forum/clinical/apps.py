from importlib import import_module

from django.apps import AppConfig


class ClinicalConfig(AppConfig):
    name = "forum.clinical"
    verbose_name = "Clinical entries"

    def ready(self) -> None:
        # Both listen for corrections.
        import_module("forum.clinical.merges")
        import_module("forum.clinical.reports")
