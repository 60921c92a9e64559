"""Fields between the index's DICOM text and the API's usual forms."""

from collections.abc import Mapping
from typing import Any

from rest_framework import serializers

from forum.imaging import values


class StrictSerializer(serializers.Serializer[Any]):
    """A field that we do not know is an error, because ignoring it would look like success."""

    def to_internal_value(self, data: Any) -> Any:
        if isinstance(data, Mapping) and (unknown := data.keys() - self.fields.keys()):
            shown = [name.encode(errors="replace").decode()[:64] for name in sorted(unknown)[:20]]
            raise serializers.ValidationError({name: ["There is no such field."] for name in shown})
        return super().to_internal_value(data)


class Text(serializers.CharField):
    def __init__(self, **options: Any) -> None:
        defaults: dict[str, Any] = {"required": False, "allow_blank": True}
        super().__init__(**defaults | options)

    def run_validation(self, data: Any = serializers.empty) -> Any:
        return super().run_validation("" if data is None else data)


class Date(serializers.DateField):
    def validate_empty_values(self, data: Any) -> Any:
        return (True, "") if data in (None, "") else super().validate_empty_values(data)

    def to_internal_value(self, value: Any) -> Any:
        if not (day := values.read_date(str(value).strip())):
            raise serializers.ValidationError("Give a date as YYYY-MM-DD.")
        return day

    def to_representation(self, value: Any) -> Any:
        day = values.as_date(value)
        return day and day.isoformat()


class Values(serializers.ListField):
    """A list, which the index keeps with backslashes between."""

    child = serializers.RegexField(r"\A[^\\]+\Z", error_messages={"invalid": "It cannot hold a backslash."})

    def __init__(self, **options: Any) -> None:
        super().__init__(required=False, **options)

    def to_internal_value(self, data: Any) -> Any:
        # XML cannot tell an empty list from empty text.
        listed = [data] * bool(data) if isinstance(data, str) else data
        if isinstance(listed, list) and len(listed) > 100:
            raise serializers.ValidationError("It has more than 100 values.")
        return "\\".join(super().to_internal_value(listed))

    def to_representation(self, data: Any) -> Any:
        return data.split("\\") if data else []
