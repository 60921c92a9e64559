from django.apps import AppConfig, apps
from django.db.models.signals import post_migrate


class AccessConfig(AppConfig):
    name = "forum.access"

    def ready(self) -> None:
        from forum.access import audit

        apps.get_app_config("axes").verbose_name = "Logins"
        post_migrate.connect(audit.protect, sender=self)
