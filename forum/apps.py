from django.apps import AppConfig

from forum.server import tls


class ForumConfig(AppConfig):
    name = "forum"

    def ready(self) -> None:
        tls.preload()
