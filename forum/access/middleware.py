"""Finds out who makes each web request, and checks that they may open its view."""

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
    """Return whether the request carries a bearer token, valid or not."""
    return request.headers.get("Authorization", "").lower().startswith("bearer ")


class AccessMiddleware(MiddlewareMixin):
    """The middleware that accepts tokens, ends idle logins, checks roles, and keeps responses out of caches."""

    def process_request(self, request: HttpRequest) -> HttpResponse | None:
        """Take the user from a bearer token, and answer 401 for a bad one. Without a token, end an idle login."""
        if has_token(request):
            secret = request.headers["Authorization"][len("Bearer ") :].strip()
            user = Token.user_for(secret)
            if not user:
                problem = {"detail": "This token is unknown or revoked."}
                return JsonResponse(problem, status=401, headers={"WWW-Authenticate": "Bearer"})
            request.user = user
        elif request.user.is_authenticated:
            _end_if_idle(request)
        return None

    def process_view(self, request: HttpRequest, view: Callable[..., Any], *_: Any) -> HttpResponse | None:
        """Send an anonymous user to the login, and refuse one whose role lacks an ability that the view needs.

        A view that needs no login is let through: it is open, or checks for itself as the APIs do.
        """
        if not getattr(view, "login_required", True):
            return None
        if not request.user.is_authenticated:
            return _send_to_login(request)
        is_admin_site = request.resolver_match and request.resolver_match.namespace == "admin"
        needed = {Ability.ADMINISTER} if is_admin_site else getattr(view, "abilities", None)
        if not needed or not needed <= abilities_of(request.user):
            raise PermissionDenied
        return None

    def process_response(self, request: HttpRequest, response: HttpResponse) -> HttpResponse:
        """Forbid caching of a response, unless its view has set Cache-Control."""
        # The Back button of a shared computer must not show a patient after logging out.
        if "Cache-Control" not in response:
            add_never_cache_headers(response)
        return response


def _end_if_idle(request: HttpRequest) -> None:
    """Log the user out if the session has been idle for too long, and otherwise note this activity."""
    now = time.time()
    idle_seconds = now - request.session.setdefault("active_at", now)
    if idle_seconds > ACTIVITY_SECONDS:
        if idle_seconds > LoginSettings.load().idle_minutes * 60:
            logout(request)
        elif "X-Background" not in request.headers:  # A page that refreshes itself does not count as activity.
            request.session["active_at"] = now


def _send_to_login(request: HttpRequest) -> HttpResponse:
    if "HX-Request" not in request.headers:
        return redirect_to_login(request.get_full_path())
    # After a redirect, htmx would put the login form into a part of the page. So it is told to reload all of it.
    return HttpResponse(status=401, headers={"HX-Refresh": "true"})


def abilities(request: HttpRequest) -> dict[str, Any]:
    """Give every template the user's abilities as `may`, for tests such as `{% if may.schedule %}`."""
    return {"may": dict.fromkeys(abilities_of(getattr(request, "user", None)), True)}
