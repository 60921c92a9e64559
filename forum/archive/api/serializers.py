"""A patient as the REST API shows it."""

from rest_framework import serializers

from forum.archive.models import Patient
from forum.imaging import names
from forum.web.rest import fields


class NamePart(fields.Text):
    def get_attribute(self, instance: Patient) -> str:
        return names.components(instance.name.partition("=")[0])[self.field_name == "given_name"]


class PatientSerializer(fields.StrictSerializer):
    id = serializers.IntegerField(read_only=True)
    patient_id = fields.Text(required=True, allow_blank=False)
    issuer = fields.Text()
    name = fields.Text(help_text="In DICOM's form: `Family^Given^Middle^Prefix^Suffix`.")
    family_name = NamePart()
    given_name = NamePart()
    birth_date = fields.Date(required=False, allow_null=True)
    sex = fields.Text(help_text="F, M, O or empty.")
    other_ids = fields.Values()
    ethnic_group = fields.Text()
    comments = fields.Text()
    conflicted = serializers.BooleanField(read_only=True)
