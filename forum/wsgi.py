import gc
import io
import os
from collections.abc import Iterable
from typing import Any
from wsgiref.types import StartResponse

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.urls import resolve

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "forum.settings")
_django = get_wsgi_application()
# Before gunicorn forks, so that no first request waits for imports, and no collection walks through them.
resolve("/healthz")
gc.freeze()


def application(environ: dict[str, Any], start_response: StartResponse) -> Iterable[bytes]:
    """Django takes a chunked body for an empty one. Past the limit, it refuses the length that we give it."""
    if "chunked" in environ.get("HTTP_TRANSFER_ENCODING", "").lower():
        if environ.get("PATH_INFO", "").startswith("/dicomweb/"):
            # These are read as a stream, to their end.
            return _django(environ | {"CONTENT_LENGTH": str(1 << 60)}, start_response)
        body = environ["wsgi.input"].read(settings.DATA_UPLOAD_MAX_MEMORY_SIZE + 1)
        environ |= {"wsgi.input": io.BytesIO(body), "CONTENT_LENGTH": str(len(body))}
    return _django(environ, start_response)
