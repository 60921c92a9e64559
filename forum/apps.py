from django.apps import AppConfig

from forum import tls


class ForumConfig(AppConfig):
    name = "forum"

    def ready(self) -> None:
        tls.preload()
