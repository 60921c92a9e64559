"""Links into the record, for other systems."""

from django.conf import settings
from django.http import HttpRequest
from django.http.request import split_domain_port
from django.urls import get_script_prefix, reverse


def base_url(request: HttpRequest | None = None) -> str:
    """`FORUM_PUBLIC_URL`, else the address that the request came to."""
    if settings.PUBLIC_URL or not request:
        return settings.PUBLIC_URL or settings.LINK_BASE
    host, port = request.get_host(), request.META.get("SERVER_PORT", "80")
    is_proxied = any(name in request.headers for name in ("X-Forwarded-For", "X-Forwarded-Proto", "Forwarded", "Via"))
    # dicomweb-client leaves the port out of its Host header.
    if not split_domain_port(host)[1] and not is_proxied and port not in ("80", "443"):
        host += f":{port}"
    return f"{request.scheme}://{host}"


def launch_url(study_uid: str, request: HttpRequest | None = None) -> str:
    path = reverse("launch", query={"study_uid": study_uid}).removeprefix(get_script_prefix())
    return f"{base_url(request)}/{path}"
