"""The WSGI application that gunicorn serves."""

import gc
import os
from collections.abc import Iterable
from typing import Any
from wsgiref.types import StartResponse

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.urls import is_valid_path, resolve

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "forum.settings")
# Start-up makes little garbage, but looking for it would take a third of the start-up time.
gc.disable()
_django = get_wsgi_application()

from forum.web.body_limits import ChunkedBody  # noqa: E402 (It needs the models.)

# Import every view before gunicorn forks, so that no first request waits for it and the collector skips them all.
resolve("/healthz")
gc.freeze()
gc.enable()

# Django treats a body without a length as empty, so a chunked body is given a length that it cannot reach.
_ENDLESS = str(1 << 60)


def application(environ: dict[str, Any], start_response: StartResponse) -> Iterable[bytes]:
    """Hand a request to Django, after removing the public URL's prefix and making a chunked body readable."""
    environ["PATH_INFO"] = _without_prefix(environ.get("PATH_INFO", ""))
    if "chunked" in environ.get("HTTP_TRANSFER_ENCODING", "").lower():
        environ |= {"wsgi.input": ChunkedBody(environ["wsgi.input"]), "CONTENT_LENGTH": _ENDLESS}
    return _django(environ, start_response)


def _without_prefix(path: str) -> str:
    """Take the path of FORUM_PUBLIC_URL off the front, unless the proxy has already done so."""
    prefix = settings.FORCE_SCRIPT_NAME
    if prefix and f"{path}/".startswith(f"{prefix}/") and not is_valid_path(path):
        return path.removeprefix(prefix)
    return path
