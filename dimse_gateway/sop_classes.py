"""The SOP classes that we serve, each with its operation and the permission that it needs."""

from dataclasses import dataclass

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
_PATIENT_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.1.2"
_PATIENT_ROOT_GET = "1.2.840.10008.5.1.4.1.2.1.3"
_STUDY_ROOT_GET = "1.2.840.10008.5.1.4.1.2.2.3"
_PATIENT_STUDY_ONLY_FIND = "1.2.840.10008.5.1.4.1.2.3.1"
_PATIENT_STUDY_ONLY_MOVE = "1.2.840.10008.5.1.4.1.2.3.2"
_PATIENT_STUDY_ONLY_GET = "1.2.840.10008.5.1.4.1.2.3.3"

# The levels of each query/retrieve model.
PATIENT_ROOT = tuple(Level)
STUDY_ROOT = (Level.STUDY, Level.SERIES, Level.IMAGE)
PATIENT_STUDY_ONLY = (Level.PATIENT, Level.STUDY)


@dataclass(frozen=True, slots=True)
class Service:
    """What a caller can do with a SOP class, and the permission that it needs for that."""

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
    PATIENT_ROOT_FIND: Service((Operation.C_FIND,), "may_find", PATIENT_ROOT),
    _PATIENT_ROOT_MOVE: Service((Operation.C_MOVE,), "may_retrieve", PATIENT_ROOT),
    _PATIENT_ROOT_GET: Service((Operation.C_GET,), "may_retrieve", PATIENT_ROOT),
    STUDY_ROOT_FIND: Service((Operation.C_FIND,), "may_find", STUDY_ROOT),
    STUDY_ROOT_MOVE: Service((Operation.C_MOVE,), "may_retrieve", STUDY_ROOT),
    _STUDY_ROOT_GET: Service((Operation.C_GET,), "may_retrieve", STUDY_ROOT),
    _PATIENT_STUDY_ONLY_FIND: Service((Operation.C_FIND,), "may_find", PATIENT_STUDY_ONLY),
    _PATIENT_STUDY_ONLY_MOVE: Service((Operation.C_MOVE,), "may_retrieve", PATIENT_STUDY_ONLY),
    _PATIENT_STUDY_ONLY_GET: Service((Operation.C_GET,), "may_retrieve", PATIENT_STUDY_ONLY),
}
PERMISSIONS = frozenset(service.permission for service in (STORAGE, *_SERVICES.values()) if service.permission)


def service_of(uid: str) -> Service | None:
    """Return the service for a SOP class, or None if we do not offer it."""
    service = _SERVICES.get(uid)
    if service:
        return service
    return STORAGE if uids.is_storage_class(uid) else None
