from typing import Any

from rest_framework import serializers, viewsets

from forum.access.roles import Ability
from forum.nodes.models import Node
from forum.web.rest.fields import StrictSerializer
from worklist.models import Procedure


class ProcedureSerializer(StrictSerializer, serializers.ModelSerializer[Procedure]):
    stations = serializers.SlugRelatedField[Node](
        slug_field="ae_title", queryset=Node.objects.all(), many=True, required=False
    )

    class Meta:
        model = Procedure
        fields = ["id", "code", "name", "coding_scheme", "coding_scheme_version", "modality", "stations", "active"]

    def to_internal_value(self, data: Any) -> Any:
        # XML cannot tell an empty list from empty text.
        if isinstance(data, dict) and data.get("stations") == "":
            data = data | {"stations": []}
        return super().to_internal_value(data)


class Procedures(viewsets.ModelViewSet[Procedure]):
    """The catalogue of exams."""

    queryset = Procedure.objects.prefetch_related("stations")
    serializer_class = ProcedureSerializer
    filterset_fields = ["code", "modality", "active"]
    lookup_value_regex = r"\d{1,18}"
    needs = {"list": Ability.SEE_SCHEDULE, "retrieve": Ability.SEE_SCHEDULE, "*": Ability.CATALOGUE}
