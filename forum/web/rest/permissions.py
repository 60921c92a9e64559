"""Who is calling the REST API, and what their role lets them do."""

from typing import TYPE_CHECKING, Any

from drf_spectacular.extensions import OpenApiAuthenticationExtension
from rest_framework.authentication import SessionAuthentication
from rest_framework.permissions import BasePermission
from rest_framework.request import Request

from forum.access.audit import Actor
from forum.access.middleware import has_token
from forum.access.models import Door
from forum.access.roles import abilities_of

if TYPE_CHECKING:
    from rest_framework.views import APIView


class TokenOrLogin(SessionAuthentication):
    """Authentication that takes the user whom the middleware has found. Only a login needs the CSRF check."""

    def enforce_csrf(self, request: Request) -> None:
        if not has_token(request):
            super().enforce_csrf(request)

    def authenticate_header(self, request: Request) -> str:
        return "Bearer"


class BearerScheme(OpenApiAuthenticationExtension):
    """The description of `TokenOrLogin` in the OpenAPI schema."""

    target_class = TokenOrLogin
    name = "token"

    def get_security_definition(self, auto_schema: Any) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer"}


class ByRole(BasePermission):
    """A permission that lets a user through whose role has the ability that the view's action needs.

    A view's `needs` maps each action to an ability, with `*` for all other actions. An action without one is closed.
    """

    message = "Your role does not allow this."

    def has_permission(self, request: Request, view: "APIView") -> bool:
        needs = getattr(view, "needs", {})
        action = getattr(view, "action", None)
        ability = needs.get(action, needs.get("*"))
        return ability in abilities_of(request.user)


def actor(request: Request) -> Actor:
    """Return who is making this REST request, for the audit trail."""
    return Actor.of(request, Door.REST)
