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
from forum.jobs import queue
from forum.jobs.models import Job, State
from forum.server import tls
from worklist.hl7 import charsets, inbox, mllp, oru
from worklist.hl7.errors import Refusal
from worklist.hl7.message import parse
from worklist.hl7.models import Hl7Settings, LoggedMessage, Outcome, Result
from worklist.hl7.oru import Content

TIMEOUT = 30


class _NotTaken(queue.TryAgain):
    """The EMR certainly does not have the message."""


class _Refused(_NotTaken):
    pass


def is_due(result: Result, now: Content | None) -> bool:
    """Whether the EMR lacks the study's present state."""
    if not now or not result.told:
        return bool(now)
    # The first release kept no record of which documents it had counted.
    unstated = {"patient_key", "documents"} if result.told["documents"] is None else {"patient_key"}
    return not result.is_acknowledged or any(result.told[name] != now[name] for name in now.keys() - unstated)


def send_due(result_key: int, job: Job) -> None:
    emr = Hl7Settings.load()
    if not emr.emr_host:
        return
    running = Job.objects.filter(kind=job.kind, subject=job.subject, state=State.RUNNING)
    if running.filter(next_attempt_at__gt=timezone.now()).exclude(pk=job.pk).exists():
        raise queue.TryAgain("Another message on this study is on its way, and must arrive first.")
    result, refusal = Result.objects.get(pk=result_key), None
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


def _send_present_state(result_key: int, tried: list[Content], emr: Hl7Settings, job: Job) -> None:
    with corrections.locked():
        result = Result.objects.get(pk=result_key)
        study = Study.objects.filter(uid=result.study_uid).select_related("patient").first()
        now = oru.contents_of(study.patient_id, [study.uid]).get(study.uid) if study else None
        # A correction that has come meanwhile has a job of its own.
        if not study or not now or not is_due(result, now) or any(one not in tried for one in result.withdrawals):
            return
        if study.patient.conflicted:
            raise queue.TryAgain("Its patient is conflicted, and the EMR would file it under someone else.")
        earlier = {"told": result.told, "status": result.status, "is_acknowledged": result.is_acknowledged}
        if result.told != now:
            result.status = oru.CORRECTED if result.told else oru.FINAL
        # Noted before it leaves, since the EMR may get it although its answer is lost.
        result.told, result.is_acknowledged, result.patient_key = now, False, study.patient_id
        result.save()
    try:
        _send(result, now, result.status, emr, job)
    except _NotTaken:
        with corrections.locked():
            if Result.objects.get(pk=result_key).told == now:
                Result.objects.filter(pk=result_key).update(**earlier)
        raise
    with corrections.locked():
        result = Result.objects.get(pk=result_key)
        result.messages_sent += 1
        if result.told == now:
            # A withdrawal under the same ID that came after this would take the true result away.
            patient_id = now["patient"]["patient_id"]
            result.withdrawals = [one for one in result.withdrawals if one["patient"]["patient_id"] != patient_id]
            result.is_acknowledged = True
        result.save()


def _send(result: Result, content: Content, status: str, emr: Hl7Settings, job: Job) -> None:
    """Return once the EMR has accepted the message. A second attempt at it has the same control ID."""
    state = (
        job.pk,
        job.created_at,
        result.messages_sent,
        status,
        sorted(content["patient"].items()),
        content["documents"],
    )
    control_id = f"R{blake3(repr(state).encode()).hexdigest(8)}"
    data = oru.text(content, status, emr, control_id).encode(
        charsets.codec_named(emr.emr_charset) or "utf-8", "replace"
    )
    objection = _exchange(emr, data, control_id)
    what = {oru.FINAL: "", oru.CORRECTED: "Corrected", oru.WRONG: "Withdrawn"}[status]
    with transaction.atomic():
        detail = f"To the EMR: study {result.study_uid} {what.lower()}".strip()
        audit.record(Actor("archive", Door.HL7), Action.SENT, [content["patient_key"]], detail)
        LoggedMessage.objects.filter(digest=control_id).delete()
        LoggedMessage.objects.create(
            is_outgoing=True,
            peer=emr.emr_host,
            kind="ORU^R01",
            control_id=control_id,
            patient_id=content["patient"]["patient_id"],
            outcome=Outcome.REFUSED if objection else Outcome.SENT,
            detail=f"The EMR answered: {objection}" if objection else what,
            data=data,
            digest=control_id,
        )
    if objection:
        raise _Refused("The EMR refused it. The HL7 message log has its answer.")


def _exchange(emr: Hl7Settings, data: bytes, control_id: str) -> str:
    """Return nothing if the EMR accepts the message, else what it answered."""
    failure: type[queue.TryAgain] = _NotTaken
    try:
        plain = socket.create_connection((emr.emr_host, emr.emr_port), TIMEOUT)
        with tls.connected(plain, emr.emr_host) if emr.emr_uses_tls else plain as sock:
            failure = queue.TryAgain
            sock.sendall(mllp.frame(data))
            answer = parse(*inbox.text_of(next(mllp.messages(sock, idle=TIMEOUT), b"")))
    except OSError as error:
        raise failure(f"No connection to {emr.emr_host}, port {emr.emr_port}: {error.strerror or error}.") from None
    except (mllp.Broken, Refusal):
        raise queue.TryAgain("The EMR gave no HL7 acknowledgment.") from None
    msa = answer.first("MSA")
    if msa(1).upper() in ("AA", "CA") and msa(2) in (control_id, ""):
        return ""
    return " ".join((msa(1), msa(2), msa(3) or answer.first("ERR")(8))).replace("\0", "")[:1000]
