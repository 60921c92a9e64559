"""The REST API for EMRs."""
