"""The SOP classes that we serve, each with its operation and the permission that it needs."""

from dataclasses import dataclass

from pynetdicom import sop_class

from dimse_gateway.commands import Operation
from forum.archive.attributes import Level
from forum.imaging import uids

VERIFICATION = "1.2.840.10008.1.1"
STORAGE_COMMITMENT = "1.2.840.10008.1.20.1"
STORAGE_COMMITMENT_INSTANCE = "1.2.840.10008.1.20.1.1"
WORKLIST = "1.2.840.10008.5.1.4.31"
PATIENT_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.1.1"
STUDY_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.2.1"
STUDY_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.2.2"
PERFORMED_STEP = "1.2.840.10008.3.1.2.3.3"

PATIENT_ROOT = tuple(Level)
STUDY_ROOT = (Level.STUDY, Level.SERIES, Level.IMAGE)
PATIENT_STUDY_ONLY = (Level.PATIENT, Level.STUDY)


@dataclass(frozen=True, slots=True)
class Service:
    operations: tuple[Operation, ...]
    # A field of `Node`. Every node may use a service that names none.
    permission: str = ""
    # The levels of a query/retrieve model.
    levels: tuple[Level, ...] = ()


STORAGE = Service((Operation.C_STORE,), "may_store")
_SERVICES = {
    VERIFICATION: Service((Operation.C_ECHO,)),
    STORAGE_COMMITMENT: Service((Operation.N_ACTION, Operation.N_EVENT_REPORT), "may_commit"),
    WORKLIST: Service((Operation.C_FIND,), "may_worklist"),
    PERFORMED_STEP: Service((Operation.N_CREATE, Operation.N_SET), "may_worklist"),
} | {
    str(getattr(sop_class, f"{model}QueryRetrieveInformationModel{verb}")): Service((operation,), permission, levels)
    for model, levels in (
        ("PatientRoot", PATIENT_ROOT),
        ("StudyRoot", STUDY_ROOT),
        ("PatientStudyOnly", PATIENT_STUDY_ONLY),
    )
    for verb, operation, permission in (
        ("Find", Operation.C_FIND, "may_find"),
        ("Move", Operation.C_MOVE, "may_retrieve"),
        ("Get", Operation.C_GET, "may_retrieve"),
    )
}
PERMISSIONS = frozenset({STORAGE.permission} | {s.permission for s in _SERVICES.values() if s.permission})


def service_of(uid: str) -> Service | None:
    return _SERVICES.get(uid) or (STORAGE if uids.is_storage_class(uid) else None)
