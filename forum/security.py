"""The content security policy of our pages, and the scheme of requests that come through a proxy."""

from collections.abc import Callable

from django.conf import settings
from django.http import HttpRequest, HttpResponse

POLICY = (
    "default-src 'self'; img-src 'self' blob: data:; object-src 'none'; base-uri 'none'; form-action 'self'; "
    "frame-ancestors 'none'"
)

View = Callable[[HttpRequest], HttpResponse]


def middleware(get_response: View) -> View:
    def respond(request: HttpRequest) -> HttpResponse:
        # The public address says that a proxy ends TLS. Only the proxy can say that a request did not use it.
        if settings.PUBLIC_URL.startswith("https:") and request.headers.get("X-Forwarded-Proto") != "http":
            request.META["wsgi.url_scheme"] = "https"
        response = get_response(request)
        if response.get("Content-Type", "").startswith("text/html"):
            is_swagger = request.resolver_match and request.resolver_match.url_name == "api_docs"
            response.setdefault(
                "Content-Security-Policy", POLICY + "; style-src 'self' 'unsafe-inline'" * bool(is_swagger)
            )
        return response

    return respond
