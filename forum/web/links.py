"""Links into the record, for other systems."""

from django.conf import settings
from django.http import HttpRequest
from django.http.request import split_domain_port
from django.urls import get_script_prefix, reverse


def base_url(request: HttpRequest | None = None) -> str:
    """Return the archive's URL, without a final slash.

    It is `FORUM_PUBLIC_URL`, else the address that the request came to, else the one where the server listens.
    """
    if settings.PUBLIC_URL or not request:
        return settings.PUBLIC_URL or settings.LINK_BASE
    host = request.get_host()
    _, port_in_host = split_domain_port(host)
    port = request.META.get("SERVER_PORT", "80")
    is_proxied = any(name in request.headers for name in ("X-Forwarded-For", "X-Forwarded-Proto", "Forwarded", "Via"))
    # dicomweb-client leaves the port out of its Host header.
    if not port_in_host and not is_proxied and port not in ("80", "443"):
        host += f":{port}"
    return f"{request.scheme}://{host}"


def launch_url(study_uid: str, request: HttpRequest | None = None) -> str:
    """Return the absolute URL with which another system opens a study in our pages."""
    path = reverse("launch", query={"study_uid": study_uid}).removeprefix(get_script_prefix())
    return f"{base_url(request)}/{path}"
