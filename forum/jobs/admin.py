from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from django_q import admin as django_q_admin

from forum.access.admin_bases import ReadOnlyAdmin, folded
from forum.jobs import queue
from forum.jobs.models import Job

# Hide django-q2's own pages. They would stay empty, since jobs are in our table, and a schedule can call any function.
for model in (django_q_admin.Schedule, django_q_admin.Success, django_q_admin.Failure, django_q_admin.OrmQ):
    if admin.site.is_registered(model):
        admin.site.unregister(model)


@admin.register(Job)
class JobAdmin(ReadOnlyAdmin):
    list_display = ["summary", "state", "attempts", "next_attempt_at", "last_error", "created_at"]
    list_filter = ["state", "is_standing"]
    fieldsets = [
        (None, {"fields": ["summary", "state", "attempts", "next_attempt_at", "last_error"]}),
        folded("Other times", "created_at", "give_up_at", "finished_at"),
    ]
    actions = ["retry", "cancel"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Job]:
        return super().get_queryset(request).defer("payload")

    @admin.action(description="Try again now")
    def retry(self, request: HttpRequest, jobs: QuerySet[Job]) -> None:
        self.message_user(request, f"Started again: {queue.retry_now(jobs)}.")

    @admin.action(description="Cancel")
    def cancel(self, request: HttpRequest, jobs: QuerySet[Job]) -> None:
        self.message_user(request, f"Cancelled: {queue.cancel(jobs)}.")
