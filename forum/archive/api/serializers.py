"""A patient as the REST API shows it."""

from rest_framework import serializers

from forum.archive.models import Patient
from forum.imaging import names
from forum.web.rest import fields


class NamePart(fields.Text):
    """The family name or the given name, as the field's own name says, read from a patient's DICOM name."""

    def get_attribute(self, instance: Patient) -> str:
        first_group = instance.name.partition("=")[0]
        family_name, given_name, *_ = names.components(first_group)
        return given_name if self.field_name == "given_name" else family_name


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
