"""How `forum serve` runs gunicorn."""

from forum import lifetime

workers = 2
worker_class = "gthread"
threads = 8
preload_app = True
graceful_timeout = 5
loglevel = "warning"
control_socket_disable = True


def post_fork(server: object, worker: object) -> None:
    lifetime.end_with_parent()
