"""The REST API for patients and instances."""
