"""How `forum serve` runs gunicorn."""

from gunicorn.http import message

from forum import lifetime

workers = 2
worker_class = "gthread"
threads = 8
preload_app = True
graceful_timeout = 5
loglevel = "warning"
control_socket_disable = True
# A search by a list of UIDs passes gunicorn's own ceiling of 8 kB.
limit_request_line = message.MAX_REQUEST_LINE = 65_536


def post_fork(server: object, worker: object) -> None:
    lifetime.end_with_parent()
