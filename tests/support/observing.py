"""What a clinic sees after a message: the worklist, the API's orders and the message log."""

from worklist.hl7.models import LoggedMessage


def steps(device, **keys):
    """Return the worklist's steps that match. Without keys, it is all of them."""
    wanted = dict.fromkeys(("ScheduledProcedureStepID", "ScheduledProcedureStepDescription"), "")
    return [entry.ScheduledProcedureStepSequence[0] for entry in device.worklist(wanted | keys if keys else None)]


def listed(device, **keys):
    return sorted(step.ScheduledProcedureStepDescription for step in steps(device, **keys))


def of_orders(api, field):
    return [order[field] for order in sorted(api.call("get", "orders/")["results"], key=lambda order: order["id"])]


def of_patients(api, field):
    return {patient["patient_id"]: patient[field] for patient in api.call("get", "patients/")["results"]}


def log():
    return LoggedMessage.objects.latest("pk").detail
