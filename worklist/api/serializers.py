from datetime import datetime
from functools import cached_property
from typing import Any

from rest_framework import serializers

from forum.web.rest import fields
from worklist.models import Order, Procedure, State
from worklist.stations import Stations


class Start(serializers.DateTimeField):
    """A field that shows an order's scheduled date and time as one datetime."""

    def get_attribute(self, instance: Order) -> datetime:
        return instance.start


class OrderSerializer(fields.StrictSerializer):
    id = serializers.IntegerField(read_only=True)
    order_number = fields.Text(source="placer_number", help_text="Your own. With it, a retry makes no second order.")
    status = serializers.ChoiceField(State.values, read_only=True)
    patient = serializers.IntegerField(source="study.patient_id", required=False, help_text="The patient's `id`.")
    patient_id = fields.Text(source="study.patient.patient_id", help_text="In place of `patient`.")
    issuer = fields.Text(source="study.patient.issuer")
    patient_name = fields.Text(source="study.patient.name", help_text="If given, it must fit the patient.")
    birth_date = fields.Date(source="study.patient.birth_date", required=False, allow_null=True, help_text="Likewise.")
    procedure = serializers.SlugRelatedField[Procedure](
        slug_field="code",
        queryset=Procedure.objects.all(),
        required=False,
        allow_null=True,
        help_text="A catalogue code.",
    )
    description = fields.Text()
    modality = fields.Text()
    stations = fields.Values(help_text="AE titles. Without them, the procedure's, else the nodes of the modality.")
    eye = fields.Text(help_text="R, L, B or empty.")
    scheduled_at = Start(required=False, help_text="In clinic time unless it has an offset. The default is now.")
    accession_number = fields.Text(source="study.accession_number")
    study_instance_uid = fields.Text(source="study.uid")
    requested_procedure_id = fields.Text()
    step_id = fields.Text()
    requesting_physician = fields.Text()
    referring_physician = fields.Text()
    performing_physician = fields.Text()
    comments = fields.Text()
    results_at = serializers.DateTimeField(read_only=True, allow_null=True)
    warning = serializers.SerializerMethodField(help_text="Why no instrument will find the order. Usually empty.")

    @cached_property
    def _stations(self) -> Stations:
        return Stations()

    def get_warning(self, order: Order) -> str:
        return self._stations.why_unseen(order)

    def to_representation(self, instance: Order) -> dict[str, Any]:
        """Serialize the order, listing the stations that get it even if it names none."""
        return super().to_representation(instance) | {"stations": self._stations.of_order(instance)}


class ReinstateSerializer(fields.StrictSerializer):
    scheduled_at = serializers.DateTimeField(required=False, help_text="Without it, the order keeps its time.")
