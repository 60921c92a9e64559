"""What every endpoint shares: access, the rate limit, links, and the status for each refusal."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import Any

from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.views.decorators.csrf import csrf_exempt

from forum.access.audit import Actor
from forum.access.models import Door
from forum.access.roles import Ability, abilities_of
from forum.archive.errors import InvalidValue, NoFittingSyntax, Unavailable
from forum.imaging.errors import NoSuchFrame, Undecodable
from forum.web import body_limits, links

logger = logging.getLogger(__name__)

MAX_REQUESTS_A_SECOND = 1000

View = Callable[..., HttpResponseBase]

# The first that fits counts.
_STATUSES = {InvalidValue: 400, NoSuchFrame: 404, Undecodable: 406, NoFittingSyntax: 406, Unavailable: 503}
_requests: Counter[object] = Counter()
_second = 0


class Problem(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def actor(request: HttpRequest) -> Actor:
    return Actor.of(request, Door.WEB)


def base_url(request: HttpRequest) -> str:
    return f"{links.base_url(request)}/dicomweb"


def url_of(base: str, *uids: str) -> str:
    """Of a study, a series or an instance."""
    return base + "".join(
        f"/{level}/{uid}" for level, uid in zip(("studies", "series", "instances"), uids, strict=False)
    )


def _admit(request: HttpRequest, ability: Ability) -> None:
    global _second
    if not request.user.is_authenticated:
        raise Problem(401, "Log in, or send Authorization: Bearer and a token.")
    if ability not in abilities_of(request.user):
        raise Problem(403, "Your role does not allow this.")
    if _second != (now := int(time.monotonic())):
        _second = now
        _requests.clear()
    _requests[request.user.pk] += 1
    if _requests[request.user.pk] > MAX_REQUESTS_A_SECOND:
        raise Problem(429, f"The limit is {MAX_REQUESTS_A_SECOND:,} requests a second.")


def endpoint(get: View, post: View | None = None) -> View:
    """A POST needs no CSRF token, because no form can send its media type and other sites get no cookies."""

    @csrf_exempt
    @login_not_required
    @wraps(get)
    def view(request: HttpRequest, **arguments: Any) -> HttpResponseBase:
        handler = {"GET": get, "HEAD": get, "POST": post}.get(request.method or "")
        try:
            _admit(request, Ability.STORE if request.method == "POST" else Ability.VIEW)
            if not handler:
                raise Problem(405, "This resource does not take this method.")
            return handler(request, **arguments)
        except Problem as problem:
            status, message = problem.status, str(problem)
        except (InvalidValue, Undecodable, Unavailable) as error:
            status, message = next(code for kind, code in _STATUSES.items() if isinstance(error, kind)), str(error)
            if status >= 500:
                logger.error("%r cannot be served. %s", request.path, message)
        headers = {401: {"WWW-Authenticate": "Bearer"}, 405: {"Allow": "GET, HEAD" + ", POST" * bool(post)}}.get(status)
        return HttpResponse(
            f"{message}\n".encode(errors="replace"), "text/plain; charset=utf-8", status, headers=headers
        )

    if limit := getattr(post, "upload_limit", None):
        body_limits.takes_uploads(limit)(view)
    return view
