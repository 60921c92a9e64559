"""Care of the data: the journal, checks, backups, rebuilding, and the archive's status."""
