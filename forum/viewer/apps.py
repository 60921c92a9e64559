from importlib import import_module

from django.apps import AppConfig


class ViewerConfig(AppConfig):
    name = "forum.viewer"
    verbose_name = "Reports"

    def ready(self) -> None:
        # Django would look for `forum.viewer.admin`, which `forum.moved` keeps as the old name of another module.
        import_module("forum.viewer.reports.admin")
