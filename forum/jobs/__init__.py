"""Work that must outlive a crash. The row is the record, and django-q2 runs it."""
