"""Background jobs, for work that must outlive a crash. Each is a row in the database, and django-q2 runs it."""
