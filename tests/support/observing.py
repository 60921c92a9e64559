"""Reads what a clinic sees after an HL7 message: the worklist, the API's orders and the message log."""

from worklist.hl7.models import LoggedMessage


def steps(device, **keys):
    """Return the worklist's steps that match these query keys, or all of them if there are none."""
    wanted = dict.fromkeys(("ScheduledProcedureStepID", "ScheduledProcedureStepDescription"), "")
    return [entry.ScheduledProcedureStepSequence[0] for entry in device.worklist(wanted | keys if keys else None)]


def listed(device, **keys):
    """Return the sorted descriptions of the worklist's steps that match."""
    return sorted(step.ScheduledProcedureStepDescription for step in steps(device, **keys))


def of_orders(api, field):
    """Return one field of each order in the REST API, oldest first."""
    return [order[field] for order in sorted(api.call("get", "orders/")["results"], key=lambda order: order["id"])]


def of_patients(api, field):
    """Return one field of each patient in the REST API, by patient ID."""
    return {patient["patient_id"]: patient[field] for patient in api.call("get", "patients/")["results"]}


def log():
    """Return what the log says about the latest HL7 message."""
    return LoggedMessage.objects.latest("pk").detail
