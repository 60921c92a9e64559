from typing import Any

from rest_framework import mixins, viewsets

from forum.access import audit
from forum.access.models import Action
from forum.web.rest.permissions import actor


class AuditedViewSet(mixins.ListModelMixin, mixins.RetrieveModelMixin, viewsets.GenericViewSet[Any]):
    """Lists and single rows, each of which belongs to a patient."""

    lookup_value_regex = r"\d{1,18}"

    def patient_key(self, row: Any) -> int:
        raise NotImplementedError

    def paginate_queryset(self, queryset: Any) -> list[Any] | None:
        page = super().paginate_queryset(queryset)
        if self.action == "list":
            audit.listed(actor(self.request), map(self.patient_key, page or ()), f"List of {self.basename}s")
        return page

    def get_object(self) -> Any:
        row = super().get_object()
        self.audit_reading(row)
        return row

    def audit_reading(self, row: Any) -> None:
        audit.seen(actor(self.request), Action.READ, [self.patient_key(row)], f"{self.basename} {row.pk}".capitalize())

    def filter_queryset(self, queryset: Any) -> Any:
        return super().filter_queryset(queryset) if self.action == "list" else queryset

    def given(self, serializer_class: Any = None, partial: bool = False) -> dict[str, Any]:
        serializer = (serializer_class or self.get_serializer_class())(data=self.request.data, partial=partial)
        serializer.is_valid(raise_exception=True)
        return dict(serializer.validated_data)
