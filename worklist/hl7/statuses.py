"""Reads what an ORC segment asks for from its order control (HL7 table 0119) and its order status (table 0038)."""

from worklist.hl7.errors import Code
from worklist.hl7.message import NULL, Segment
from worklist.models import State

# The actions that a message can ask for. STATUS changes nothing but the order's state.
NEW = "new"
CHANGE = "change"
CANCEL = "cancel"
STATUS = "status"

_NEW_CONTROLS = ("NW", "PA", "CH", "RO")
_CHANGE_CONTROLS = ("XO", "XX", "XR")
# The controls that imply both the action and the state.
_BY_CONTROL: dict[str, tuple[str, State]] = {
    **dict.fromkeys(("CA", "OC", "CR", "DC", "OD", "DR", "RP", "RU", "RQ"), (CANCEL, State.CANCELLED)),
    **dict.fromkeys(("HD", "OH", "HR"), (STATUS, State.ON_HOLD)),
    **dict.fromkeys(("RL", "OE", "OR"), (CHANGE, State.SCHEDULED)),
    # These two are statuses, which some send as the control.
    "IP": (STATUS, State.IN_PROGRESS),
    "CM": (STATUS, State.COMPLETED),
}
_STATES = {
    **dict.fromkeys(("SC", "SCHEDULED"), State.SCHEDULED),
    **dict.fromkeys(("HD", "HOLD", "ON HOLD"), State.ON_HOLD),
    **dict.fromkeys(("IP", "A", "IN PROGRESS", "STARTED"), State.IN_PROGRESS),
    **dict.fromkeys(("CM", "COMPLETE", "COMPLETED"), State.COMPLETED),
    **dict.fromkeys(("CA", "DC", "RP", "CANCELED", "CANCELLED", "DISCONTINUED"), State.CANCELLED),
}


def is_meant_as_change(orc: Segment) -> bool:
    """Return whether a change is the message's purpose, and does not just come with a status."""
    return orc(1).upper() in _CHANGE_CONTROLS


def read(orc: Segment, obr: Segment) -> tuple[str, State | None]:
    """Return the action that an order asks for, and the state that it is to have. With None, it keeps its state.

    Refuse the message if the order control is unknown, or if it depends on a status that is.
    """
    control = orc(1).upper()
    status = orc(5).upper().replace(NULL, "")
    state = _STATES.get(status) if status else _state_by_result_status(obr, control)
    if control in _BY_CONTROL:
        action, implied_state = _BY_CONTROL[control]
        # A status that ends the order overrules any control but a cancellation.
        if action != CANCEL and state == State.CANCELLED:
            return CANCEL, state
        if action != CANCEL and state == State.COMPLETED:
            return STATUS, state
        return action, implied_state
    if control == "RE" and state == State.COMPLETED:
        return STATUS, state
    if control not in (*_NEW_CONTROLS, *_CHANGE_CONTROLS, "SC"):
        code = Code.TABLE_VALUE_NOT_FOUND if control else Code.REQUIRED_FIELD_MISSING
        raise orc.refusal(code, 1, "The archive does not know what to do for this order control.")
    if status and not state:
        if control == "SC" or status == "ER":
            raise orc.refusal(Code.TABLE_VALUE_NOT_FOUND, 5, "It must be SC, HD, IP, A, CM, CA, DC or RP.")
        orc.warn(5, "This status is not known, and was left out.")
    if control in _NEW_CONTROLS:
        # Many EMRs call every order that they have passed on "in process".
        if state in (State.SCHEDULED, State.IN_PROGRESS):
            return NEW, None
        return NEW, state
    if state == State.CANCELLED:
        return CANCEL, state
    if state == State.COMPLETED or (control == "SC" and state in (State.ON_HOLD, State.IN_PROGRESS)):
        return STATUS, state
    return CHANGE, state


def _state_by_result_status(obr: Segment, control: str) -> State | None:
    """Return the state that OBR-25 implies: X says that the order is cancelled, and F that its results are final."""
    result_status = obr(25).upper()
    if result_status == "X":
        return State.CANCELLED
    if result_status == "F" and control in ("SC", "RE"):
        return State.COMPLETED
    return None
