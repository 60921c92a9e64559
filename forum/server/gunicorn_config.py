"""The settings and hooks with which `forum serve` runs gunicorn."""

import logging
import os
import ssl

from django.conf import settings
from gunicorn.http import message

from forum.server import parent_process, tls
from forum.server.log_privacy import PrivacyFilter

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "forum.settings")

workers = int(os.environ.get("WEB_CONCURRENCY") or 2)
worker_class = "forum.server.web_worker.Worker"
threads = 8
preload_app = True
graceful_timeout = 5
loglevel = "warning"
control_socket_disable = True
# A search by a list of UIDs can exceed gunicorn's own ceiling of 8 kB.
limit_request_line = message.MAX_REQUEST_LINE = 65_536
if settings.TRUSTED_PROXIES:
    # Otherwise gunicorn would also believe what any caller on loopback says of the scheme.
    secure_scheme_headers: dict[str, str] = {}
if settings.SERVES_HTTPS:
    certfile, keyfile = settings.TLS_CERT, settings.TLS_KEY or None

    def ssl_context(config: object, default_factory: object) -> ssl.SSLContext:
        """Give gunicorn our TLS context, which follows changes to the certificate files."""
        return tls.web_context()


def on_starting(server: object) -> None:
    """Keep patient data out of gunicorn's error log. gunicorn calls this as it starts."""
    logging.getLogger("gunicorn.error").addFilter(PrivacyFilter())


def post_fork(server: object, worker: object) -> None:
    """Make a new worker end when its parent does. gunicorn calls this in the worker."""
    parent_process.end_with_parent()
