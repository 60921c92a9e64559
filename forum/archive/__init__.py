"""Patients, studies, series and instances: how they come in, are found, and go out."""
