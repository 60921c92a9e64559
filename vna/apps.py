from importlib import import_module

from django.apps import AppConfig


class VnaConfig(AppConfig):
    name = "vna"
    verbose_name = "VNA"

    def ready(self) -> None:
        import_module("vna.offloading")  # Registers its job, and listens for instances and commitment reports.
        import_module("vna.prefetching")  # Listens for orders, and registers the fetcher.
