from django.apps import AppConfig


class NodesConfig(AppConfig):
    name = "forum.nodes"
    verbose_name = "Instruments and network"
