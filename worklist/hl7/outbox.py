"""Sends the EMR the messages that are due for one study: first its withdrawals, then its present state."""

import socket

from blake3 import blake3
from django.db import transaction
from django.utils import timezone

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action, Door
from forum.archive.identity import corrections
from forum.archive.models import Study
from forum.db.keys import PrimaryKey
from forum.jobs import queue
from forum.jobs.models import Job, State
from forum.server import tls
from worklist.hl7 import charsets, inbox, mllp, oru
from worklist.hl7.errors import Refusal
from worklist.hl7.message import parse
from worklist.hl7.models import Hl7Settings, LoggedMessage, Outcome, Result
from worklist.hl7.oru import Content

TIMEOUT = 30

# What the log and the audit trail say of a message with each status.
_STATUS_LABELS = {oru.FINAL: "", oru.CORRECTED: "Corrected", oru.WRONG: "Withdrawn"}


class _NotTaken(queue.TryAgain):
    """A failure after which the EMR certainly does not have the message."""


class _Refused(_NotTaken):
    """The EMR has answered, and did not accept the message."""


def is_due(result: Result, now: Content | None) -> bool:
    """Return whether the EMR has yet to be told the study's present state, `now`, or to acknowledge it."""
    if not now:
        return False
    if not result.told:
        return True
    ignored = {"patient_key"}
    # A row from the first release has no record of which documents were counted.
    if result.told["documents"] is None:
        ignored.add("documents")
    return not result.is_acknowledged or any(result.told[name] != now[name] for name in now.keys() - ignored)


def send_due(result_key: PrimaryKey, job: Job) -> None:
    """Send a result's withdrawals, and then the study's present state. Raise `TryAgain` if one is not accepted."""
    emr = Hl7Settings.load()
    if not emr.emr_host:
        return
    running = Job.objects.filter(kind=job.kind, subject=job.subject, state=State.RUNNING)
    if running.filter(next_attempt_at__gt=timezone.now()).exclude(pk=job.pk).exists():
        raise queue.TryAgain("Another message on this study is on its way, and must arrive first.")
    result = Result.objects.get(pk=result_key)
    refusal = None
    for content in result.withdrawals:
        try:
            _send(result, content, oru.WRONG, emr, job)
        except _Refused as error:
            # The right patient's result must not wait for an EMR that takes no withdrawals.
            refusal = error
        else:
            with corrections.locked():
                current = Result.objects.get(pk=result_key)
                current.withdrawals = [other for other in current.withdrawals if other != content]
                current.messages_sent += 1
                current.save()
    _send_present_state(result_key, result.withdrawals, emr, job)
    if refusal:
        raise refusal


def _send_present_state(result_key: PrimaryKey, tried: list[Content], emr: Hl7Settings, job: Job) -> None:
    """Send the study as it is now, if the EMR lacks that, and record what the EMR has been told.

    `tried` holds the withdrawals that this job has already sent, or tried to.
    """
    with corrections.locked():
        result = Result.objects.get(pk=result_key)
        study = Study.objects.filter(uid=result.study_uid).select_related("patient").first()
        if not study:
            return
        now = oru.contents_of(study.patient_id, [study.uid]).get(study.uid)
        if not now or not is_due(result, now):
            return
        # A correction that has come meanwhile has a job of its own.
        if any(withdrawal not in tried for withdrawal in result.withdrawals):
            return
        if study.patient.conflicted:
            raise queue.TryAgain("Its patient is conflicted, and the EMR would file it under someone else.")
        earlier = {"told": result.told, "status": result.status, "is_acknowledged": result.is_acknowledged}
        if result.told != now:
            result.status = oru.CORRECTED if result.told else oru.FINAL
        # Noted before it leaves, since the EMR may get it although its answer is lost.
        result.told = now
        result.is_acknowledged = False
        result.patient_key = study.patient_id
        result.save()
    try:
        _send(result, now, result.status, emr, job)
    except _NotTaken:
        with corrections.locked():
            if Result.objects.get(pk=result_key).told == now:
                Result.objects.filter(pk=result_key).update(**earlier)
        raise
    _record_acknowledgment(result_key, now)


def _record_acknowledgment(result_key: PrimaryKey, sent: Content) -> None:
    """Count a message that the EMR has accepted, and mark the result as acknowledged unless it has changed since."""
    with corrections.locked():
        result = Result.objects.get(pk=result_key)
        result.messages_sent += 1
        if result.told == sent:
            # A withdrawal under the same ID that came after this would take the true result away.
            patient_id = sent["patient"]["patient_id"]
            result.withdrawals = [
                withdrawal for withdrawal in result.withdrawals if withdrawal["patient"]["patient_id"] != patient_id
            ]
            result.is_acknowledged = True
        result.save()


def _control_id(result: Result, content: Content, status: str, job: Job) -> str:
    """Return a control ID (MSH-10) that is the same at each attempt to send the same message."""
    state = (
        job.pk,
        job.created_at,
        result.messages_sent,
        status,
        sorted(content["patient"].items()),
        content["documents"],
    )
    return f"R{blake3(repr(state).encode()).hexdigest(8)}"


def _send(result: Result, content: Content, status: str, emr: Hl7Settings, job: Job) -> None:
    """Send one result message, and record it in the log and the audit trail. Raise `TryAgain` unless it is accepted."""
    control_id = _control_id(result, content, status, job)
    codec = charsets.codec_named(emr.emr_charset) or "utf-8"
    data = oru.text(content, status, emr, control_id).encode(codec, "replace")
    objection = _exchange(emr, data, control_id)
    label = _STATUS_LABELS[status]
    with transaction.atomic():
        detail = f"To the EMR: study {result.study_uid} {label.lower()}".strip()
        audit.record(Actor("archive", Door.HL7), Action.SENT, [content["patient_key"]], detail)
        LoggedMessage.objects.filter(digest=control_id).delete()
        LoggedMessage.objects.create(
            is_outgoing=True,
            peer=emr.emr_host,
            kind="ORU^R01",
            control_id=control_id,
            patient_id=content["patient"]["patient_id"],
            outcome=Outcome.REFUSED if objection else Outcome.SENT,
            detail=f"The EMR answered: {objection}" if objection else label,
            data=data,
            digest=control_id,
        )
    if objection:
        raise _Refused("The EMR refused it. The HL7 message log has its answer.")


def _exchange(emr: Hl7Settings, data: bytes, control_id: str) -> str:
    """Send a message on a new connection. Return "" if the EMR accepts it, and otherwise what the EMR answered.

    Raise `_NotTaken` if no connection could be made, and a plain `TryAgain` if no acknowledgment came.
    """
    failure: type[queue.TryAgain] = _NotTaken
    try:
        plain = socket.create_connection((emr.emr_host, emr.emr_port), TIMEOUT)
        with tls.connected(plain, emr.emr_host) if emr.emr_uses_tls else plain as sock:
            # From here on, the EMR may have the message even if the connection fails.
            failure = queue.TryAgain
            sock.sendall(mllp.frame(data))
            reply = next(mllp.messages(sock, idle=TIMEOUT), b"")
            answer = parse(*inbox.text_of(reply))
    except OSError as error:
        raise failure(f"No connection to {emr.emr_host}, port {emr.emr_port}: {error.strerror or error}.") from None
    except (mllp.Broken, Refusal):
        raise queue.TryAgain("The EMR gave no HL7 acknowledgment.") from None
    msa = answer.first("MSA")
    if msa(1).upper() in ("AA", "CA") and msa(2) in (control_id, ""):
        return ""
    return " ".join((msa(1), msa(2), msa(3) or answer.first("ERR")(8))).replace("\0", "")[:1000]
