"""Who is asking, and whether they may."""

import time
from collections.abc import Callable
from typing import Any

from django.contrib.auth import logout
from django.contrib.auth.views import redirect_to_login
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.utils.cache import add_never_cache_headers
from django.utils.deprecation import MiddlewareMixin

from forum.access.models import LoginSettings, Token
from forum.access.roles import Ability, abilities_of

# Activity is saved no more often than this, so that reading a page seldom writes.
ACTIVITY_SECONDS = 30


def has_token(request: HttpRequest) -> bool:
    return request.headers.get("Authorization", "").lower().startswith("bearer ")


class AccessMiddleware(MiddlewareMixin):
    def process_request(self, request: HttpRequest) -> HttpResponse | None:
        if has_token(request):
            if not (user := Token.user_for(request.headers["Authorization"][7:].strip())):
                problem = {"detail": "This token is unknown or revoked."}
                return JsonResponse(problem, status=401, headers={"WWW-Authenticate": "Bearer"})
            request.user = user
        elif request.user.is_authenticated:
            _end_if_idle(request)
        return None

    def process_view(self, request: HttpRequest, view: Callable[..., Any], *_: Any) -> HttpResponse | None:
        """Views that need no login here are open, or check for themselves as the APIs do."""
        if not getattr(view, "login_required", True):
            return None
        if not request.user.is_authenticated:
            return _to_login(request)
        is_admin_site = request.resolver_match and request.resolver_match.namespace == "admin"
        needed = {Ability.ADMINISTER} if is_admin_site else getattr(view, "abilities", None)
        if not needed or not needed <= abilities_of(request.user):
            raise PermissionDenied
        return None

    def process_response(self, request: HttpRequest, response: HttpResponse) -> HttpResponse:
        # The Back button of a shared computer must not show a patient after logging out.
        if "Cache-Control" not in response:
            add_never_cache_headers(response)
        return response


def _end_if_idle(request: HttpRequest) -> None:
    now = time.time()
    idle = now - request.session.setdefault("active_at", now)
    if idle > ACTIVITY_SECONDS:
        if idle > LoginSettings.load().idle_minutes * 60:
            logout(request)
        elif "X-Background" not in request.headers:
            request.session["active_at"] = now


def _to_login(request: HttpRequest) -> HttpResponse:
    if "HX-Request" not in request.headers:
        return redirect_to_login(request.get_full_path())
    # The whole page must go, and not only the part that asked.
    return HttpResponse(status=401, headers={"HX-Refresh": "true"})


def abilities(request: HttpRequest) -> dict[str, Any]:
    """For templates: `{% if may.schedule %}`."""
    return {"may": dict.fromkeys(abilities_of(getattr(request, "user", None)), True)}
