"""`/healthz`, for load balancers and monitors. It needs no login, so it says nothing about the data."""

import os

from django.conf import settings
from django.contrib.auth.decorators import login_not_required
from django.db import Error
from django.db.migrations.recorder import MigrationRecorder
from django.http import HttpRequest, JsonResponse
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe


@login_not_required
@require_safe
@never_cache
def healthz(request: HttpRequest) -> JsonResponse:
    """Answer 200 if the database responds and the data folder can be written, and otherwise 503."""
    try:
        MigrationRecorder.Migration.objects.exists()
    except Error:
        return JsonResponse({"status": "The database does not answer."}, status=503)
    if not os.access(settings.DATA_DIR, os.W_OK):
        return JsonResponse({"status": "The data folder cannot be written."}, status=503)
    return JsonResponse({"status": "ok"})
