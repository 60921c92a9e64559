from django.apps import AppConfig
from django.db.models.signals import post_migrate


class AccessConfig(AppConfig):
    name = "forum.access"

    def ready(self) -> None:
        from forum.access import audit

        post_migrate.connect(audit.protect, sender=self)
