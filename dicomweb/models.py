import re

from django.core.exceptions import ValidationError
from django.db import models

from forum.db.singleton import Singleton


def validate_origins(text: str) -> None:
    """Raise `ValidationError` unless every word of the text is a web origin: a scheme, a host and perhaps a port."""
    for origin in text.split():
        if not re.fullmatch(r"https?://([\w.-]+|\[[0-9a-f:]+\])(:\d{1,5})?/?", origin, re.ASCII | re.IGNORECASE):
            raise ValidationError(f"{origin} is not an origin such as https://viewer.example:3000.")


class WebSettings(Singleton):
    """The DICOMweb settings that an administrator can change."""

    origins = models.TextField(
        blank=True,
        validators=[validate_origins],
        help_text="Viewers on other sites that browsers may let call us, one to a line. They still need a token.",
    )

    class Meta:
        verbose_name = verbose_name_plural = "DICOMweb settings"

    @property
    def allowed_origins(self) -> list[str]:
        """The listed origins as browsers send them: in lower case, and without a final slash."""
        return [origin.rstrip("/") for origin in self.origins.lower().split()]
