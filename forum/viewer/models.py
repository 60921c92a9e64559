from django.db import models

from forum.db.singleton import Singleton


class Letterhead(Singleton):
    """What stands at the top of the clinic's reports, and the paper that they are made for."""

    class Paper(models.TextChoices):
        A4 = "a4", "A4"
        LETTER = "us-letter", "Letter"

    name = models.CharField("clinic's name", max_length=120, blank=True)
    address = models.TextField(max_length=300, blank=True)
    contact = models.TextField(max_length=300, blank=True, help_text="Such as a telephone number and an email address.")
    # A PNG, or empty. It is in the database so that every host and every backup has it.
    logo = models.BinaryField(default=b"")
    paper = models.CharField(max_length=16, choices=Paper, default=Paper.A4)

    class Meta:
        verbose_name_plural = "letterhead"

    @property
    def is_empty(self) -> bool:
        return not (self.name or self.address or self.contact or self.logo)
