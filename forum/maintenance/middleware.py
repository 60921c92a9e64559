"""Closes every web door while the database is not the archive's live index."""

from collections.abc import Callable
from contextlib import suppress

from django.db import Error, connection
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render
from django.utils.cache import add_never_cache_headers

from forum.archive.errors import NotLive
from forum.archive.storage import live_index

View = Callable[[HttpRequest], HttpResponse]

# Anyone may see this, so the reason is only in the log.
CLOSED = "The archive is out of service, because its database and its files do not agree."


def require_live_index(get_response: View) -> View:
    """Return a middleware that answers every request with 503 while the database is not the live index."""

    def respond(request: HttpRequest) -> HttpResponse:
        try:
            # A database that is away is for the view to report.
            with suppress(Error):
                # Replacing a database ends its connections, and the check must reach the new one.
                connection.close_if_health_check_failed()
                live_index.check()
        except NotLive:
            return _out_of_service(request)
        return get_response(request)

    return respond


def _out_of_service(request: HttpRequest) -> HttpResponse:
    """Return the 503 response: a page for a browser, and JSON for any other client."""
    if "text/html" in request.headers.get("Accept", ""):
        response = render(request, "maintenance/closed.html", {"message": CLOSED}, status=503)
    else:
        response = JsonResponse({"status": CLOSED}, status=503)
    add_never_cache_headers(response)
    return response
