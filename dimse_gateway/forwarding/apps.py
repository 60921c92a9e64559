from importlib import import_module

from django.apps import AppConfig


class ForwardingConfig(AppConfig):
    name = "dimse_gateway.forwarding"
    verbose_name = "Forwarding"

    def ready(self) -> None:
        import_module("dimse_gateway.forwarding.rules")  # Listens for stored instances, and registers the sending job.
