from axes import admin as axes_admin
from axes.models import AccessAttempt, AccessFailureLog, AccessLog
from django.conf import settings
from django.contrib import admin
from django.contrib.auth.admin import UserAdmin
from django.contrib.auth.models import Group
from django.db.models import Model, QuerySet
from django.http import HttpRequest
from django.urls import reverse
from django.utils import timezone
from django.utils.html import format_html

from forum.access.admin_bases import ReadOnlyAdmin, SingletonAdmin, folded
from forum.access.models import LoginSettings, Token, User

# Roles take the place of groups.
admin.site.unregister(Group)
# These get shorter pages below.
admin.site.unregister([AccessAttempt, AccessFailureLog, AccessLog])
admin.site.register(LoginSettings, SingletonAdmin)


@admin.register(User)
class PersonAdmin(UserAdmin[User]):
    """The admin pages for people's accounts. The accounts that belong to tokens are left out."""

    list_display = ["username", "first_name", "last_name", "role", "is_active", "last_login"]
    list_filter = ["role", "is_active"]
    fieldsets = [
        (None, {"fields": ["username", "role", "first_name", "last_name", "is_active"]}),
        ("Password", {"fields": ["reset_password"]}),
    ]
    readonly_fields = ["reset_password"]
    add_fieldsets = ((None, {"fields": ["username", "role", "first_name", "last_name", "password1", "password2"]}),)

    def get_queryset(self, request: HttpRequest) -> QuerySet[User]:
        return super().get_queryset(request).filter(token=None)

    def has_delete_permission(self, request: HttpRequest, obj: User | None = None) -> bool:
        """Forbid deleting an account. It is switched off instead, so that what it did stays on record."""
        return False

    @admin.display(description="Forgotten, or known to others?")
    def reset_password(self, user: User) -> str:
        """Return the button that sets a new password, in place of Django's summary of the hash."""
        url = reverse("admin:auth_user_password_change", args=[user.pk])
        return format_html('<a class="button" href="{}">Reset password</a>', url)


@admin.register(Token)
class TokenAdmin(ReadOnlyAdmin):
    list_display = ["name", "role", "created_at", "revoked_at"]
    list_display_links = None
    when_empty = "There are no tokens. Make one with `forum token create NAME --role ROLE`."
    list_select_related = ["user"]
    actions = ["revoke"]

    def role(self, token: Token) -> str:
        return token.user.get_role_display()

    @admin.action(description="Revoke")
    def revoke(self, request: HttpRequest, tokens: QuerySet[Token]) -> None:
        count = tokens.filter(revoked_at=None).update(revoked_at=timezone.now())
        self.message_user(request, f"Revoked: {count}.")


_THE_REQUEST = folded("The request", "path_info", "user_agent", "http_accept")


@admin.register(AccessAttempt)
class _AttemptAdmin(ReadOnlyAdmin):
    list_display = ["username", "ip_address", "attempt_time", "failures_since_start", "is_locked"]
    list_filter = [axes_admin.IsLockedOutFilter]
    search_fields = ["username", "ip_address"]
    when_empty = "Nobody is locked out, and no login has failed lately."
    fieldsets = [
        (None, {"fields": ["username", "ip_address", "attempt_time", "failures_since_start", "is_locked"]}),
        _THE_REQUEST,
    ]

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        """Allow deleting an attempt, which lifts its lock-out."""
        return True

    @admin.display(description="Locked out")
    def is_locked(self, attempt: AccessAttempt) -> str:
        if attempt.failures_since_start < settings.AXES_FAILURE_LIMIT:
            return "No"
        return "Yes" if timezone.now() < attempt.attempt_time + settings.AXES_COOLOFF_TIME else "No longer"


@admin.register(AccessLog)
class _LoginAdmin(ReadOnlyAdmin):
    list_display = ["username", "ip_address", "attempt_time", "logout_time"]
    list_filter = ["attempt_time"]
    search_fields = ["username", "ip_address"]
    fieldsets = [(None, {"fields": ["username", "ip_address", "attempt_time", "logout_time"]}), _THE_REQUEST]


@admin.register(AccessFailureLog)
class _FailureAdmin(ReadOnlyAdmin):
    list_display = ["username", "ip_address", "attempt_time", "locked_out"]
    when_empty = "This log is switched off. Failed logins are under Access attempts."
    fieldsets = [(None, {"fields": ["username", "ip_address", "attempt_time", "locked_out"]}), _THE_REQUEST]
