"""Reads the body of a request that enters or corrects a value under `/api/v1/measurements/`."""

import re
from datetime import datetime
from typing import Any

from django.utils import timezone
from rest_framework import serializers

from forum.archive.errors import BadField, MissingField
from forum.clinical.api import EntrySerializer, EyeField, KindField
from forum.imaging import values
from forum.measurements import typed
from forum.web.rest import fields


class NumberField(serializers.FloatField):
    def to_internal_value(self, data: Any) -> float:
        # Python would read true as 1.
        if isinstance(data, bool):
            self.fail("invalid")
        return super().to_internal_value(data)


class MomentField(serializers.CharField):
    """A date, or a date and a time, in ISO 8601. It is cleaned to DICOM's form, in the archive's time zone."""

    def to_internal_value(self, data: Any) -> str:
        text = super().to_internal_value(data).upper()
        day = values.read_date(text)
        if day:
            return day
        try:
            # Python takes any character between the date and the time, even the plus of a time zone.
            if not re.match(r"\d{4}-?\d\d-?\d\d[T ]?\d", text):
                raise ValueError
            moment = datetime.fromisoformat(re.sub(r"^(\d{8})(?=\d)", r"\1T", text))
            if moment.tzinfo:
                moment = timezone.localtime(moment)
        except (ValueError, OverflowError):
            raise serializers.ValidationError("Give it as 2026-01-05 or 2026-01-05T10:15:00+01:00.") from None
        return f"{moment.year:04}{moment:%m%d%H%M%S}"


class TypedValueSerializer(EntrySerializer):
    kind = KindField(help_text="intraocular_pressure, corneal_thickness, visual_acuity or logmar.")
    eye = EyeField(help_text="R or L. An acuity may also have B, for both eyes open.")
    value = NumberField()
    unit = fields.Text(help_text="Corneal thickness needs it: mm or um. The others are in mmHg, decimal and logMAR.")
    measured_at = MomentField(source="at", help_text="A time without a zone is in the archive's.")
    # These two are in answers, so a caller may send them back.
    unreliable = serializers.BooleanField(read_only=True)
    sop_instance_uid = serializers.CharField(read_only=True)
    method = fields.Text(help_text="The tonometer, for example, or the correction that was worn.")

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        """Turn the kind `logmar` into an acuity in that unit, and keep a new value from taking on an old unit."""
        if attrs.get("kind") == "logmar":
            if attrs.get("unit", "").lower() not in ("", "logmar"):
                raise BadField("unit", "It must be logMAR.")
            attrs |= {"kind": typed.ACUITY, "unit": "logMAR"}
        if "value" in attrs:
            is_acuity = self.context.get("kind") == typed.ACUITY
            if is_acuity and not attrs.keys() & {"kind", "unit"}:
                raise MissingField("unit", "State decimal or logMAR, because an acuity is written in both.")
            attrs.setdefault("unit", "")
        elif attrs.keys() & {"kind", "unit"}:
            raise BadField("value", "Give it together with a new kind or unit.")
        return attrs
