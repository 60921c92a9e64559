from importlib import import_module

from django.apps import AppConfig


class GatewayConfig(AppConfig):
    name = "dimse_gateway"
    verbose_name = "DICOM traffic"

    def ready(self) -> None:
        import_module("dimse_gateway.services.commitment")  # Registers its kind of job.
