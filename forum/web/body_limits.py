"""Answers 413 to a request whose body is too large, before anything has read it.

A body may have DATA_UPLOAD_MAX_MEMORY_SIZE bytes, unless its view is marked with `takes_uploads`.
"""

import io
import logging
from collections.abc import Callable
from typing import IO, Any, TypeVar

from django.conf import settings
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import Resolver404, resolve

from forum.access.middleware import has_token

logger = logging.getLogger(__name__)

AnyView = TypeVar("AnyView", bound=Callable[..., Any])
Handler = Callable[[HttpRequest], HttpResponse]
Limit = Callable[[HttpRequest], int]

# Django's CSRF check reads these types to their end, before it is known who is asking.
_FORM_TYPES = ("multipart/form-data", "application/x-www-form-urlencoded")


def takes_uploads(limit: Limit) -> Callable[[AnyView], AnyView]:
    """Let a view take a POST of up to `limit(request)` bytes. It must check the caller's rights before it reads."""

    def mark(view: AnyView) -> AnyView:
        vars(view)["upload_limit"] = limit
        return view

    return mark


class ChunkedBody:
    """A body that announces no length, and so is measured as it is read."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.limit: int = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
        self.is_too_large = False
        self._stream = stream
        self._size = 0

    def read(self, size: int) -> bytes:
        return self._measured(self._stream.read, size)

    def readline(self, size: int) -> bytes:
        return self._measured(self._stream.readline, size)

    def load(self) -> int:
        """Take the whole body into memory, from where it can be read again. Return its length."""
        data = self.read(self.limit + 1)
        self._stream, self._size = io.BytesIO(data), 0
        return len(data)

    def _measured(self, read: Callable[[int], bytes], size: int) -> bytes:
        """Call `read`, and count the bytes. Raise `OSError` if the body is broken or passes the limit."""
        try:
            data = read(min(size, self.limit + 1 - self._size))
        except Exception as error:  # gunicorn has errors of its own for broken chunks.
            raise OSError("The chunks of the body are broken.") from error
        self._size += len(data)
        if self._size > self.limit:
            self.is_too_large = True
            raise OSError("The body is too large.")
        return data


def middleware(get_response: Handler) -> Handler:
    """Return the middleware that answers 413 to a request whose body is larger than its view takes."""

    def respond(request: HttpRequest) -> HttpResponse:
        body = request.META.get("wsgi.input")
        if isinstance(body, ChunkedBody):
            return _respond_to_chunked(request, body, get_response)
        announced = str(request.META.get("CONTENT_LENGTH", ""))
        size = int(announced) if announced.isdecimal() else 0
        if size > settings.DATA_UPLOAD_MAX_MEMORY_SIZE:
            limit = _upload_limit(request) or settings.DATA_UPLOAD_MAX_MEMORY_SIZE
            if size > limit:
                return _refusal(request, limit)
        return get_response(request)

    return respond


def _respond_to_chunked(request: HttpRequest, body: ChunkedBody, get_response: Handler) -> HttpResponse:
    """Answer a request that announces no length. An upload is measured as it is read; other bodies are loaded first."""
    limit = _upload_limit(request)
    if limit:
        body.limit = limit
        response = get_response(request)
        return _refusal(request, limit) if body.is_too_large else response
    try:
        request.META["CONTENT_LENGTH"] = str(body.load())
    except OSError as error:
        if body.is_too_large:
            return _refusal(request, body.limit)
        return JsonResponse({"detail": str(error)}, status=400)
    return get_response(request)


def _upload_limit(request: HttpRequest) -> int | None:
    """Return the view's own limit if this request may be an upload, and otherwise None."""
    if request.method != "POST" or request.content_type in _FORM_TYPES or not _has_credentials(request):
        return None
    try:
        view = resolve(request.path_info).func
    except Resolver404:
        return None
    limit: Limit | None = getattr(view, "upload_limit", None)
    return limit(request) if limit else None


def _has_credentials(request: HttpRequest) -> bool:
    """Return whether a token or a login is claimed. The view refuses a false one without reading the body."""
    return has_token(request) or settings.SESSION_COOKIE_NAME in request.COOKIES


def _refusal(request: HttpRequest, limit: int) -> HttpResponse:
    """Log that a body is too large, and return the 413 response."""
    detail = f"The body is larger than {limit >> 20:,} MB."
    if not _has_credentials(request):
        detail += " An upload needs a login or a token."
    logger.warning("%s: a request got status 413. %s", request.META.get("REMOTE_ADDR"), detail)
    return JsonResponse({"detail": detail}, status=413)
