"""Maintenance of the data: the journal, verification, backups, rebuilding, and the archive's status."""
