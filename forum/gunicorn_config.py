"""How `forum serve` runs gunicorn."""

import os

from gunicorn.http import message

from forum import lifetime, settings

workers = int(os.environ.get("WEB_CONCURRENCY") or 2)
worker_class = "forum.web_worker.Worker"
threads = 8
preload_app = True
graceful_timeout = 5
loglevel = "warning"
control_socket_disable = True
# A search by a list of UIDs passes gunicorn's own ceiling of 8 kB.
limit_request_line = message.MAX_REQUEST_LINE = 65_536
if settings.SERVES_HTTPS:
    certfile, keyfile = settings.TLS_CERT, settings.TLS_KEY or None


def post_fork(server: object, worker: object) -> None:
    lifetime.end_with_parent()
