"""Links into the record, for other systems."""

from django.conf import settings
from django.http import HttpRequest
from django.urls import get_script_prefix, reverse


def base_url(request: HttpRequest | None = None) -> str:
    """`FORUM_PUBLIC_URL`, else the address that the request came to."""
    return settings.PUBLIC_URL or (request.build_absolute_uri("/").rstrip("/") if request else settings.LINK_BASE)


def launch_url(study_uid: str, request: HttpRequest | None = None) -> str:
    path = reverse("launch", query={"study_uid": study_uid}).removeprefix(get_script_prefix())
    return f"{base_url(request)}/{path}"
