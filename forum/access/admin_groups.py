"""The admin site's entries, grouped by task. To give a model its place, add a line to `_GROUPS`.

Models are named by their labels, so this imports no app, and a line for a model that is not installed does no harm.
"""

from dataclasses import dataclass
from typing import Any

from django.utils.text import slugify

_GROUPS = {
    "Connect devices": {
        "nodes.node": "The instruments and archives that may call, and how to reach them.",
        "dimse_gateway.refusedcaller": "Who was turned away, and why. One click registers a device.",
        "dimse_gateway.associationrecord": "What each device asked for lately, and what went wrong.",
        "link.station": "Folders in which instruments without DICOM save pictures and PDFs.",
        "nodes.networksettings": "The archive's own AE titles, and its limits and timeouts.",
    },
    "Manage people": {
        "access.user": "Add staff, choose their roles, and reset passwords.",
        "access.loginsettings": "How soon an idle login ends.",
        "axes.accessattempt": "Failed logins. Delete an entry to lift its lock-out.",
        "axes.accesslog": "Who logged in, when, and from where.",
        "axes.accessfailurelog": "A lasting log of failed logins, which is switched off.",
    },
    "Connect the EMR": {
        "hl7.hl7settings": "Who may send HL7 messages, and where results are reported.",
        "hl7.sender": "The character set and the patient IDs of each sending system.",
        "hl7.appointmentrule": "Which exams each kind of appointment orders.",
        "hl7.loggedmessage": "Every HL7 message and its outcome. Replay one that failed.",
        "access.token": "The keys with which programs use REST and DICOMweb.",
    },
    "Share images": {
        "forwarding.rule": "Pass what arrives on to another archive.",
        "vna.vnasettings": "Move older files to a hospital's long-term archive.",
        "media.burner": "Folders from which CDs and DVDs are written.",
        "dicomweb.websettings": "Which viewers on other sites may call the archive.",
    },
    "Set up the clinic": {
        "viewer.letterhead": "The clinic's name and address at the top of reports.",
        "worklist.procedure": "The exams that reception and the EMR can order.",
        "worklist.automaticorder": "Exams that each new or checked-in patient gets.",
    },
    "Look after the archive": {
        "jobs.job": "Background work. Try a failed job again, or cancel it.",
        "access.auditevent": "Who saw or changed which patient's data.",
        "archive.storagesettings": "The free space to keep, and the checking of files.",
    },
    "Look up stored data": {
        "archive.patient": "Each patient's IDs and details, as stored.",
        "archive.study": "Visits, by patient, accession number or UID.",
        "archive.series": "The runs of images within a study.",
        "archive.instance": "Single files, with their sender, size and checksum.",
    },
}
# The group of any model that has no line above.
_OTHERS = "Other settings"
# For models whose own names say too little outside their apps.
_NAMES = {"nodes.node": "Devices (nodes)"}


@dataclass(frozen=True)
class Entry:
    """A model's place on the admin site. `label` is the model's, such as `nodes.node`."""

    label: str
    name: str
    purpose: str
    url: str
    add_url: str | None


@dataclass(frozen=True)
class Group:
    """A task, and the entries that serve it."""

    name: str
    entries: list[Entry]

    @property
    def anchor(self) -> str:
        return slugify(self.name)


def grouped(app_list: list[dict[str, Any]]) -> list[Group]:
    """Regroup the models of Django's `app_list` by task. Empty groups are left out."""
    models = {model["model"]._meta.label_lower: model for app in app_list for model in app["models"]}
    placed = {label for purposes in _GROUPS.values() for label in purposes}
    others = {label: "" for label in models if label not in placed}
    groups = []
    for name, purposes in (_GROUPS | {_OTHERS: others}).items():
        entries = [_entry(label, purpose, models[label]) for label, purpose in purposes.items() if label in models]
        if entries:
            groups.append(Group(name, entries))
    return groups


def _entry(label: str, purpose: str, model: dict[str, Any]) -> Entry:
    return Entry(label, _NAMES.get(label, model["name"]), purpose, model["admin_url"], model["add_url"])
