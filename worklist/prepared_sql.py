"""The statements that run for every stored object or HL7 message, written as SQL because the ORM is too slow.

`benchmarks/orm_versions.py` has each function as the ORM would say it, and the benchmark compares the two.
"""

from datetime import datetime

from django.db import connection

from forum.db import prepared
from forum.db.keys import PrimaryKey

# For every stored object


def is_awaited(study_key: PrimaryKey, instance_key: PrimaryKey, is_first_of_series: bool) -> bool:
    """Return whether an order without results could be waiting for this instance.

    After the first instance of a series, only an image of the other eye can be for a further order.
    """
    sql = """
        SELECT 1 FROM archive_study study
        JOIN archive_expectedstudy ordered ON ordered.patient_id = study.patient_id
        JOIN worklist_order orders ON orders.study_id = ordered.id
        WHERE study.id = %s
            AND orders.results_at IS NULL
            AND (ordered.uid IN (study.uid, study.received_uid) OR ordered.accession_number = study.accession_number)
            AND (%s OR orders.eye = (SELECT laterality FROM archive_instance WHERE id = %s))
        LIMIT 1
    """
    return bool(prepared.rows(sql, study_key, is_first_of_series, instance_key))


def seconds_to_gather() -> int | None:
    """Return how long a study may grow before the EMR is told of it, or None if no EMR is set up."""
    rows = prepared.rows("SELECT gather_seconds FROM hl7_hl7settings WHERE emr_host <> ''")
    return rows[0][0] if rows else None


def result_key_of(study_uid: str) -> PrimaryKey | None:
    """Return the primary key of the row that says what the EMR has been told of this study, if there is one."""
    rows = prepared.rows("SELECT id FROM hl7_result WHERE study_uid = %s", study_uid)
    return rows[0][0] if rows else None


def postpone_job(kind: str, subject: str, due: datetime) -> bool:
    """Give a new time to a job that has not been tried yet, and return whether there was one."""
    sql = """
        UPDATE jobs_job SET next_attempt_at = %s
        WHERE subject = %s AND kind = %s AND state = 'waiting' AND attempts = 0
        RETURNING id
    """
    return bool(prepared.rows(sql, connection.ops.adapt_datetimefield_value(due), subject, kind))


# For every HL7 message


def charset_of_sender(application: str) -> str:
    """Return the character set that an administrator has set for this sender, or an empty string."""
    rows = prepared.rows("SELECT charset FROM hl7_sender WHERE application = %s", application)
    return rows[0][0] if rows else ""


def was_applied(digest: str) -> bool:
    """Return whether a message with this digest has been applied before."""
    return bool(prepared.rows("SELECT 1 FROM hl7_loggedmessage WHERE digest = %s AND outcome = 'applied'", digest))


def is_any_message_held() -> bool:
    """Return whether any HL7 message waits for staff to decide whom it is about."""
    return bool(prepared.rows("SELECT 1 FROM hl7_heldmessage LIMIT 1"))


# For every new order


def is_placer_number_used(number: str) -> bool:
    return bool(prepared.rows("SELECT 1 FROM worklist_order WHERE placer_number = %s LIMIT 1", number))


def is_accession_number_used(number: str) -> bool:
    """Return whether an order or a stored study has this accession number."""
    sql = """
        SELECT 1 FROM archive_expectedstudy WHERE accession_number = %s
        UNION SELECT 1 FROM archive_study WHERE accession_number = %s
    """
    return bool(prepared.rows(sql, number, number))


def stations_of(procedure_key: PrimaryKey) -> list[str]:
    """Return the AE titles of a procedure's stations, in alphabetical order."""
    sql = """
        SELECT ae_title FROM nodes_node node
        JOIN worklist_procedure_stations link ON link.node_id = node.id
        WHERE link.procedure_id = %s
        ORDER BY ae_title
    """
    return [title for (title,) in prepared.rows(sql, procedure_key)]
