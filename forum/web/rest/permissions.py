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
    """The middleware has found the user. Only a login needs the check against forged requests."""

    def enforce_csrf(self, request: Request) -> None:
        if not has_token(request):
            super().enforce_csrf(request)

    def authenticate_header(self, request: Request) -> str:
        return "Bearer"


class BearerScheme(OpenApiAuthenticationExtension):
    target_class = TokenOrLogin
    name = "token"

    def get_security_definition(self, auto_schema: Any) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer"}


class ByRole(BasePermission):
    """A view's `needs` gives the ability for each action, or under `*` for the rest. Without one it is closed."""

    message = "Your role does not allow this."

    def has_permission(self, request: Request, view: "APIView") -> bool:
        needs = getattr(view, "needs", {})
        return needs.get(getattr(view, "action", None), needs.get("*")) in abilities_of(request.user)


def actor(request: Request) -> Actor:
    return Actor.of(request, Door.REST)
