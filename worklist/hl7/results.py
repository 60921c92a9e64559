"""Tells the EMR by ORU^R01 that results have arrived."""

import socket
from datetime import timedelta
from typing import Any

from django.db import transaction
from django.dispatch import receiver

from forum import prepared, tls
from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action, Door
from forum.archive import signals
from forum.archive.models import Instance, Study
from forum.archive.signals import Arrival
from forum.imaging import names
from forum.jobs import queue
from forum.jobs.models import Job
from forum.viewer import links
from worklist.hl7 import charsets, inbox, mllp
from worklist.hl7.errors import Refusal
from worklist.hl7.message import parse, segment
from worklist.hl7.models import Hl7Settings, LoggedMessage, Outcome
from worklist.models import Order

NOTIFICATION = "result notification"
TIMEOUT = 30


@receiver(signals.stored)
def promise_notification(arrival: Arrival, **_: Any) -> None:
    """Not for `forum import` or a retrieval, whose old studies are no news."""
    if arrival.is_first and not arrival.is_retrieved and arrival.actor.door != Door.COMMAND:
        for (seconds,) in prepared.rows("SELECT gather_seconds FROM hl7_hl7settings WHERE emr_host <> ''"):
            key, summary = arrival.place.study_key, f"Result notification to the EMR on study {arrival.place.study_uid}"
            queue.add_once(NOTIFICATION, f"study {key}", summary, {"study": key}, timedelta(seconds=seconds))


def _name(name: str) -> list[str]:
    family, given, middle, prefix, suffix = (names.groups(name) or [[""] * names.COMPONENTS])[0]
    return [family, given, middle, suffix, prefix]


def _message(study: Study, emr: Hl7Settings, control_id: str) -> str:
    patient = study.patient
    order = Order.objects.filter(study__uid=study.uid, study__patient=patient).select_related("study").first()
    numbers = {2: order.placer_number, 3: order.filler_number or order.study.accession_number} if order else {}
    title = order.title if order else study.description or "Eye examination"
    count = Instance.objects.filter(series__study=study).count()
    request = {
        1: "1",
        4: [order.code, title, order.coding_scheme] if order else ["", title],
        7: study.date and study.date + study.time[:6],
        18: order.study.accession_number if order else study.accession_number,
        24: study.series.order_by("pk").values_list("modality", flat=True).first() or "",
        25: "F",
    }
    observations = [
        ("RP", ["LINK", "Link to the results", "L"], links.launch_url(study.uid)),
        ("ST", ["110180", "Study Instance UID", "DCM"], study.uid),
        ("NM", ["COUNT", "Number of documents", "L"], str(count)),
    ]
    header = {5: emr.emr_application, 6: emr.emr_facility, 10: control_id, 18: emr.emr_charset}
    person = {
        3: [patient.patient_id, "", "", patient.issuer],
        5: _name(patient.name),
        7: patient.birth_date,
        8: patient.sex,
    }
    return "".join(
        [
            inbox.new_header(["ORU", "R01", "ORU_R01"], {**header}),
            segment("PID", {1: "1", **person}),
            segment("ORC", {1: "RE", **numbers}),
            segment("OBR", {**request, **numbers}),
            *(
                segment("OBX", {1: str(number), 2: kind, 3: code, 5: value, 11: "F"})
                for number, (kind, code, value) in enumerate(observations, 1)
            ),
        ]
    )


def _exchange(emr: Hl7Settings, data: bytes, control_id: str) -> str:
    """Empty if the EMR accepts the message, else what it answered."""
    try:
        plain = socket.create_connection((emr.emr_host, emr.emr_port), TIMEOUT)
        with tls.connected(plain, emr.emr_host) if emr.emr_uses_tls else plain as sock:
            sock.sendall(mllp.frame(data))
            answer = parse(*inbox.text_of(next(mllp.messages(sock, idle=TIMEOUT), b"")))
    except OSError as error:
        raise queue.TryAgain(
            f"No connection to {emr.emr_host}, port {emr.emr_port}: {error.strerror or error}."
        ) from None
    except (mllp.Broken, Refusal):
        raise queue.TryAgain("The EMR gave no HL7 acknowledgment.") from None
    msa = answer.first("MSA")
    if msa(1).upper() in ("AA", "CA") and msa(2) in (control_id, ""):
        return ""
    return " ".join((msa(1), msa(2), msa(3) or answer.first("ERR")(8))).replace("\0", "")[:1000]


@queue.handles(NOTIFICATION)
def notify(job: Job) -> None:
    """Worded anew at each attempt, so that it names the patient as the archive does now."""
    emr, study = Hl7Settings.load(), Study.objects.filter(pk=job.payload["study"]).select_related("patient").first()
    if not study or not emr.emr_host:
        return
    if study.patient.conflicted:
        raise queue.TryAgain("Its patient is conflicted, and the EMR would file it under someone else.")
    control_id = f"R{job.pk}T{job.created_at:%y%m%d}"
    data = _message(study, emr, control_id).encode(charsets.codec_named(emr.emr_charset) or "utf-8", "replace")
    objection = _exchange(emr, data, control_id)
    with transaction.atomic():
        audit.record(Actor("archive", Door.HL7), Action.SENT, [study.patient_id], f"To the EMR: study {study.uid}")
        LoggedMessage.objects.filter(digest=control_id).delete()
        LoggedMessage.objects.create(
            is_outgoing=True,
            peer=emr.emr_host,
            kind="ORU^R01",
            control_id=control_id,
            patient_id=study.patient.patient_id,
            outcome=Outcome.REFUSED if objection else Outcome.SENT,
            detail=objection and f"The EMR answered: {objection}",
            data=data,
            digest=control_id,
        )
    if objection:
        raise queue.TryAgain("The EMR refused it. The HL7 message log has its answer.")
