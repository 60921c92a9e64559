"""The content security policy of our pages, and the address and scheme of requests that come through a proxy."""

from collections.abc import Callable

from django.conf import settings
from django.http import HttpRequest, HttpResponse

from forum.server import proxies

POLICY = (
    "default-src 'self'; img-src 'self' blob: data:; object-src 'none'; base-uri 'none'; form-action 'self'; "
    "frame-ancestors 'none'"
)
_SWAGGER_POLICY = f"{POLICY}; style-src 'self' 'unsafe-inline'"

View = Callable[[HttpRequest], HttpResponse]


def middleware(get_response: View) -> View:
    """Return the middleware that finds the client behind any proxy, and gives pages their content security policy."""

    def respond(request: HttpRequest) -> HttpResponse:
        _look_behind_proxies(request)
        response = get_response(request)
        if response.get("Content-Type", "").startswith("text/html"):
            is_swagger = request.resolver_match and request.resolver_match.url_name == "api_docs"
            response.setdefault("Content-Security-Policy", _SWAGGER_POLICY if is_swagger else POLICY)
        return response

    return respond


def _look_behind_proxies(request: HttpRequest) -> None:
    """Give the request the client's own scheme and address. The lock-out, the log and the audit trail read them."""
    peer = proxies.parse_address(request.META.get("REMOTE_ADDR", ""))
    scheme = request.headers.get("X-Forwarded-Proto", "").partition(",")[0].strip().lower()
    if scheme in ("http", "https") and peer and proxies.is_trusted(peer, settings.TRUSTED_PROXIES):
        request.META["wsgi.url_scheme"] = scheme
    elif settings.PUBLIC_URL.startswith("https:") and scheme != "http":
        # The public address says that a proxy ends TLS. Only the proxy can say that a request did not use it.
        request.META["wsgi.url_scheme"] = "https"
    if peer:
        forwarded_for = request.headers.get("X-Forwarded-For", "")
        request.META["REMOTE_ADDR"] = str(proxies.client_address(peer, forwarded_for, settings.TRUSTED_PROXIES))
