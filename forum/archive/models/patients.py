"""Patients, how they were known before, and the studies that have been ordered for them."""

from string import ascii_letters

from django.db import models
from django.db.models import Func, Q

from forum.db.fields import Text, index_where_set
from forum.imaging import names

# A patient's ID without the letters and zeros in front: 1002 for D001002. The characters are in the SQL itself, because
# SQLite uses an index on an expression only for one without parameters.
ID_NUMBER = Func("patient_id", template=f"LTRIM(%(expressions)s, '0-_./# {ascii_letters}')", output_field=Text())


class Patient(models.Model):
    """A person's record. Its values take precedence over those in the person's files."""

    # The name's words, from `names.search_words`. A search reads them in every row, and the first column is quickest.
    words = Text()
    patient_id = Text("patient ID")
    issuer = Text("issuer of the ID")
    name = Text()
    birth_date = Text()
    sex = Text()
    other_ids = Text("other IDs")
    ethnic_group = Text()
    comments = Text()
    # Has no ID, or one that somebody else had first. A person must decide who this is.
    conflicted = models.BooleanField(default=False)
    # A person has decided that this is someone else, so the conflict has left the queue.
    kept_apart = models.BooleanField(db_default=False)
    # The name's groups, as `names.search_keys` gives them.
    name_key_1 = Text()
    name_key_2 = Text(null=True)
    name_key_3 = Text(null=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["patient_id", "issuer"], condition=Q(conflicted=False), name="one_id")
        ]
        indexes = [
            models.Index(fields=["patient_id"], name="patient_id"),
            models.Index(ID_NUMBER, name="patient_id_number"),
            models.Index(fields=["birth_date"], name="patient_birth_date"),
            models.Index(fields=["name_key_1"], name="patient_name_1"),
            index_where_set("name_key_2", "patient_name_2"),
            index_where_set("name_key_3", "patient_name_3"),
            models.Index(fields=["id"], name="patient_conflicted", condition=Q(conflicted=True, kept_apart=False)),
        ]

    def __str__(self) -> str:
        return f"{names.display(self.name) or 'No name'} · {self.patient_id or 'no ID'}"


class FormerIdentity(models.Model):
    """The ID, name, birth date and sex that a patient had before an edit or a merge.

    They are kept because instruments go on sending under them for a while.
    """

    holder = models.ForeignKey(Patient, models.CASCADE, related_name="former_identities")
    # The primary key of the patient who had this identity. A merge removes that row, but the audit trail names it.
    former_key = models.BigIntegerField(db_index=True)
    patient_id = Text()
    issuer = Text()
    name = Text()
    birth_date = Text()
    sex = Text()
    # Null if it is the same person. If it may be another, the Study UIDs for which it still leads to the holder,
    # with backslashes between.
    study_uids = Text(null=True)

    class Meta:
        indexes = [models.Index(fields=["patient_id"], name="former_patient_id")]

    def __str__(self) -> str:
        return f"{names.display(self.name)} · {self.patient_id}"

    def leads_for(self, study_uid: str) -> bool:
        """Return whether an object of this study, sent under this identity, belongs to the holder."""
        return self.study_uids is None or (bool(study_uid) and study_uid in self.study_uids.split("\\"))


class ExpectedStudy(models.Model):
    """A study that has been ordered. It reserves the Study Instance UID for the patient before any image has come."""

    patient = models.ForeignKey(Patient, models.PROTECT, related_name="expected_studies")
    uid = Text("Study Instance UID", unique=True)
    accession_number = Text()
    # The identity that the order gave, if it differed from the patient's. Undoing a merge uses it to return the order.
    ordered_for = models.JSONField(null=True)

    class Meta:
        indexes = [models.Index(fields=["accession_number"], name="expected_accession")]

    def __str__(self) -> str:
        return self.uid
