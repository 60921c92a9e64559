"""Lets listed origins call DICOMweb from a browser. They may not use cookies, and so need a token."""

from collections.abc import Callable

from django.http import HttpRequest, HttpResponse
from django.utils.cache import patch_vary_headers

from dicomweb.models import WebSettings

_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD, POST",
    "Access-Control-Allow-Headers": "Accept, Authorization, Content-Encoding, Content-Type, If-None-Match, Range",
    "Access-Control-Max-Age": "600",
}


def middleware(respond: Callable[[HttpRequest], HttpResponse]) -> Callable[[HttpRequest], HttpResponse]:
    """Return the middleware that answers preflight requests and adds CORS headers, for listed origins only."""

    def with_cors(request: HttpRequest) -> HttpResponse:
        if not request.path_info.startswith("/dicomweb/"):
            return respond(request)
        origin = request.headers.get("Origin")
        is_listed = origin and origin.lower() in WebSettings.load().allowed_origins
        is_preflight = is_listed and request.method == "OPTIONS"
        response = HttpResponse(status=204, headers=_PREFLIGHT) if is_preflight else respond(request)
        if origin and is_listed:
            response["Access-Control-Allow-Origin"] = origin
            response["Access-Control-Expose-Headers"] = "Content-Range, ETag, Warning"
        patch_vary_headers(response, ["Origin"])
        return response

    return with_cors
