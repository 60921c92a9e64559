"""`/api/v1/instances/SOP_UID/`, by which an instance's eye is read and corrected."""

from typing import Any

from rest_framework import mixins, serializers, viewsets
from rest_framework.request import Request
from rest_framework.response import Response

from forum.access import audit
from forum.access.models import Action
from forum.access.roles import Ability
from forum.archive import outgoing
from forum.archive.identity import eyes
from forum.archive.models import Instance
from forum.web.rest import fields
from forum.web.rest.permissions import actor

_OTHER_SPELLINGS = {"OD": "R", "OS": "L", "OU": "B"}


class InstanceSerializer(fields.StrictSerializer):
    sop_instance_uid = serializers.CharField(source="uid", read_only=True)
    study_instance_uid = serializers.CharField(source="series.study.uid", read_only=True)
    patient = serializers.IntegerField(source="series.study.patient_id", read_only=True)
    eye = fields.Text(required=True, help_text="R, L, B, or empty if it is not known.")

    def validate_eye(self, eye: str) -> str:
        """Return the eye in upper case, with OD, OS and OU turned into R, L and B."""
        return _OTHER_SPELLINGS.get(eye.upper(), eye.upper())


class Instances(mixins.RetrieveModelMixin, viewsets.GenericViewSet[Instance]):
    queryset = outgoing.with_owners(Instance.objects.all())
    serializer_class = InstanceSerializer
    lookup_field = "uid"
    lookup_value_regex = r"[^/\x00]+"
    filter_backends = ()
    needs = {"retrieve": Ability.VIEW, "partial_update": Ability.CORRECT_EYE, "*": Ability.REPAIR}

    def get_object(self) -> Any:
        """Return the instance that the URL names, and audit that its patient's data was read."""
        instance = super().get_object()
        audit.seen(actor(self.request), Action.READ, [instance.series.study.patient_id], f"Instance {instance.uid}")
        return instance

    def partial_update(self, request: Request, uid: str) -> Response:
        """Correct the eye. The answer is 409, with the reason, if the content cannot be of that eye."""
        instance = self.get_object()
        body = InstanceSerializer(data=request.data)
        body.is_valid(raise_exception=True)
        eyes.change(instance.series.study.patient, [instance.pk], body.validated_data["eye"], actor(request))
        return Response(InstanceSerializer(self.get_object()).data)
