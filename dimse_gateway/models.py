from django.db import models


class RefusedCaller(models.Model):
    """An AE title and address whose association was rejected, with the latest reason."""

    ae_title = models.CharField("AE title", max_length=16)
    address = models.CharField(max_length=64)
    reason = models.TextField()
    count = models.PositiveIntegerField("calls", default=0)
    last_at = models.DateTimeField("last call")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["ae_title", "address"], name="one_refused_caller")]

    def __str__(self) -> str:
        return f"{self.ae_title} at {self.address}"


class AssociationRecord(models.Model):
    """One recent incoming association. Its notes can quote query keys, and so hold patients' names."""

    key = models.UUIDField(unique=True)
    started_at = models.DateTimeField("started")
    ended_at = models.DateTimeField("ended", null=True)
    ae_title = models.CharField("caller", max_length=16, db_index=True)
    called_title = models.CharField("called", max_length=16)
    address = models.CharField(max_length=64)
    implementation = models.TextField("its software")
    requests = models.TextField()
    notes = models.JSONField(default=list)
    has_notes = models.BooleanField(default=False)

    class Meta:
        verbose_name = "association"
        verbose_name_plural = "recent associations"

    def __str__(self) -> str:
        return f"{self.ae_title} at {self.address}"


class Gateway(models.Model):
    """Where a gateway process listens, so that link stations need no address for it."""

    machine = models.TextField()
    host = models.TextField()
    port = models.PositiveIntegerField()
    started_at = models.DateTimeField(auto_now_add=True)

    def __str__(self) -> str:
        return f"{self.host}, port {self.port}"
