"""Turns the archive's refusals into responses of the REST API."""

from typing import Any

from rest_framework.response import Response
from rest_framework.views import exception_handler

from forum.archive.errors import AmbiguousPatient, BadField, InvalidValue, Refused, Taken


def respond(error: Exception, context: dict[str, Any]) -> Response | None:
    """Return the response for an exception: 400 or 409 for a refusal, and DRF's own for anything else."""
    if isinstance(error, BadField):
        return Response({error.field: [str(error)]}, status=409 if isinstance(error, Taken) else 400)
    if isinstance(error, AmbiguousPatient):
        return Response({"patient_id": [str(error)]}, status=409)
    if isinstance(error, Refused):
        return Response({"detail": str(error)}, status=400 if isinstance(error, InvalidValue) else 409)
    return exception_handler(error, context)
