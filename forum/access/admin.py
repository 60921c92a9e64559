from django.contrib import admin
from django.contrib.auth.admin import UserAdmin
from django.contrib.auth.models import Group
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils import timezone

from forum.access.admin_bases import ReadOnlyAdmin, SingletonAdmin
from forum.access.models import LoginSettings, Token, User

# Roles take the place of groups.
admin.site.unregister(Group)
admin.site.register(LoginSettings, SingletonAdmin)


@admin.register(User)
class PersonAdmin(UserAdmin[User]):
    """The admin pages for people's accounts. The accounts that belong to tokens are left out."""

    list_display = ["username", "first_name", "last_name", "role", "is_active", "last_login"]
    list_filter = ["role", "is_active"]
    fieldsets = [(None, {"fields": ["username", "password", "first_name", "last_name", "role", "is_active"]})]
    add_fieldsets = ((None, {"fields": ["username", "role", "password1", "password2"]}),)

    def get_queryset(self, request: HttpRequest) -> QuerySet[User]:
        return super().get_queryset(request).filter(token=None)

    def has_delete_permission(self, request: HttpRequest, obj: User | None = None) -> bool:
        """Forbid deleting an account. It is switched off instead, so that what it did stays on record."""
        return False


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
