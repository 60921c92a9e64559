"""Serializer fields that convert between the index's DICOM text and the API's usual forms."""

from collections.abc import Mapping
from typing import Any

from rest_framework import serializers

from forum.imaging import values

_MAX_NAMES_SHOWN = 20
_MAX_NAME_LENGTH = 64
_MAX_VALUES = 100


class StrictSerializer(serializers.Serializer[Any]):
    """An object in which an unknown field is an error, because ignoring it would look like success."""

    def to_internal_value(self, data: Any) -> Any:
        if isinstance(data, Mapping):
            unknown = sorted(data.keys() - self.fields.keys())[:_MAX_NAMES_SHOWN]
            if unknown:
                shown = [name.encode(errors="replace").decode()[:_MAX_NAME_LENGTH] for name in unknown]
                raise serializers.ValidationError({name: ["There is no such field."] for name in shown})
        return super().to_internal_value(data)


class Text(serializers.CharField):
    """A text field that is optional by default, and reads null as empty text."""

    def __init__(self, **options: Any) -> None:
        defaults: dict[str, Any] = {"required": False, "allow_blank": True}
        super().__init__(**defaults | options)

    def run_validation(self, data: Any = serializers.empty) -> Any:
        return super().run_validation("" if data is None else data)


class Date(serializers.DateField):
    """A date, which is YYYY-MM-DD in the API and DICOM's YYYYMMDD in the index. Null is stored as empty text."""

    def validate_empty_values(self, data: Any) -> Any:
        if data in (None, ""):
            return True, ""
        return super().validate_empty_values(data)

    def to_internal_value(self, value: Any) -> Any:
        day = values.read_date(str(value).strip())
        if not day:
            raise serializers.ValidationError("Give a date as YYYY-MM-DD.")
        return day

    def to_representation(self, value: Any) -> Any:
        day = values.as_date(value)
        return day.isoformat() if day else None


class Values(serializers.ListField):
    """A list of strings, which the index keeps as one text with backslashes between them."""

    child = serializers.RegexField(r"\A[^\\]+\Z", error_messages={"invalid": "It cannot hold a backslash."})

    def __init__(self, **options: Any) -> None:
        super().__init__(required=False, **options)

    def to_internal_value(self, data: Any) -> Any:
        if isinstance(data, str):
            # XML cannot tell an empty list from empty text.
            data = [data] if data else []
        if isinstance(data, list) and len(data) > _MAX_VALUES:
            raise serializers.ValidationError(f"It has more than {_MAX_VALUES} values.")
        return "\\".join(super().to_internal_value(data))

    def to_representation(self, data: Any) -> Any:
        return data.split("\\") if data else []
