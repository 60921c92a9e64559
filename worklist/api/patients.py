"""Adds the automatic orders to the archive's `/api/v1/patients/`."""

from drf_spectacular.utils import extend_schema
from rest_framework.decorators import action
from rest_framework.request import Request
from rest_framework.response import Response

from forum.access.roles import Ability
from forum.archive.api.patients import PatientViewSet
from forum.archive.models import Patient
from forum.web.rest.permissions import actor
from worklist import orders
from worklist.api.serializers import OrderSerializer
from worklist.models import Event


class Patients(PatientViewSet):
    needs = PatientViewSet.needs | {"check_in": Ability.SCHEDULE}

    def after_registering(self, patient: Patient) -> None:
        """Place the automatic orders for a new patient."""
        orders.place_automatic(patient, Event.REGISTERED, actor(self.request))

    @extend_schema(request=None, responses=OrderSerializer(many=True))
    @action(detail=True, methods=["post"], url_path="check-in", pagination_class=None, filter_backends=[])
    def check_in(self, request: Request, pk: str) -> Response:
        """Place the automatic orders for a patient who has arrived, and return them."""
        placed = orders.place_automatic(self.get_object(), Event.CHECKED_IN, actor(request))
        return Response(OrderSerializer(placed, many=True).data)
