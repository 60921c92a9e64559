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

# The status for each error. The first class that fits counts, so subclasses come before their bases.
_STATUSES = {InvalidValue: 400, NoSuchFrame: 404, Undecodable: 406, NoFittingSyntax: 406, Unavailable: 503}
# For the rate limit: how many requests each user has made to this process in the present second.
_requests_by_user: Counter[object] = Counter()
_counted_second = 0


class Problem(Exception):
    """A refusal, which `endpoint` turns into a response with this HTTP status and the message as plain text."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def actor(request: HttpRequest) -> Actor:
    """Return who is making this DICOMweb request, for the audit trail."""
    return Actor.of(request, Door.WEB)


def base_url(request: HttpRequest) -> str:
    """Return the absolute URL of DICOMweb, without a final slash."""
    return f"{links.base_url(request)}/dicomweb"


def url_of(base: str, *uids: str) -> str:
    """Return the URL of a study, a series or an instance, from one, two or three UIDs."""
    return base + "".join(
        f"/{level}/{uid}" for level, uid in zip(("studies", "series", "instances"), uids, strict=False)
    )


def _admit(request: HttpRequest, ability: Ability) -> None:
    """Raise a `Problem` unless the caller is logged in, has the ability, and is within the rate limit."""
    global _counted_second
    if not request.user.is_authenticated:
        raise Problem(401, "Log in, or send Authorization: Bearer and a token.")
    if ability not in abilities_of(request.user):
        raise Problem(403, "Your role does not allow this.")
    now = int(time.monotonic())
    if _counted_second != now:
        _counted_second = now
        _requests_by_user.clear()
    _requests_by_user[request.user.pk] += 1
    if _requests_by_user[request.user.pk] > MAX_REQUESTS_A_SECOND:
        raise Problem(429, f"The limit is {MAX_REQUESTS_A_SECOND:,} requests a second.")


def endpoint(get: View, post: View | None = None) -> View:
    """Return a view that checks access, calls `get` or `post`, and turns their errors into HTTP statuses.

    A POST needs no CSRF token, because no form can send its media type and other sites get no cookies.
    """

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
            status = next(code for error_class, code in _STATUSES.items() if isinstance(error, error_class))
            message = str(error)
            if status >= 500:
                logger.error("%r cannot be served. %s", request.path, message)
        return _error_response(status, message, takes_post=bool(post))

    limit = getattr(post, "upload_limit", None)
    if limit:
        body_limits.takes_uploads(limit)(view)
    return view


def _error_response(status: int, message: str, takes_post: bool) -> HttpResponse:
    """Return the message as plain text, with any header that HTTP requires for the status."""
    headers = {}
    if status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    elif status == 405:
        headers["Allow"] = "GET, HEAD, POST" if takes_post else "GET, HEAD"
    body = f"{message}\n".encode(errors="replace")
    return HttpResponse(body, "text/plain; charset=utf-8", status, headers=headers)
