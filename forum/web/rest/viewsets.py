"""The base of the REST API's viewsets for patient data."""

from typing import Any

from rest_framework import mixins, viewsets

from forum.access import audit
from forum.access.models import Action
from forum.db.keys import PrimaryKey
from forum.web.rest.permissions import actor


class AuditedViewSet(mixins.ListModelMixin, mixins.RetrieveModelMixin, viewsets.GenericViewSet[Any]):
    """Lists and single rows that belong to patients. Reading them is recorded in the audit trail."""

    lookup_value_regex = r"\d{1,18}"

    def patient_key(self, row: Any) -> PrimaryKey:
        """Return the primary key of the patient to whom a row belongs."""
        raise NotImplementedError

    def paginate_queryset(self, queryset: Any) -> list[Any] | None:
        """Return one page of rows. For the list action, record its patients in the audit trail."""
        page = super().paginate_queryset(queryset)
        if self.action == "list":
            audit.listed(actor(self.request), map(self.patient_key, page or ()), f"List of {self.basename}s")
        return page

    def get_object(self) -> Any:
        row = super().get_object()
        self.audit_reading(row)
        return row

    def audit_reading(self, row: Any) -> None:
        """Record in the audit trail that the caller has read this row."""
        audit.seen(actor(self.request), Action.READ, [self.patient_key(row)], f"{self.basename} {row.pk}".capitalize())

    def filter_queryset(self, queryset: Any) -> Any:
        """Apply the filters, but only to the list action."""
        return super().filter_queryset(queryset) if self.action == "list" else queryset

    def given(self, serializer_class: Any = None, partial: bool = False) -> dict[str, Any]:
        """Validate the request's body with the serializer, by default the view's own, and return the validated data."""
        serializer = (serializer_class or self.get_serializer_class())(data=self.request.data, partial=partial)
        serializer.is_valid(raise_exception=True)
        return dict(serializer.validated_data)
