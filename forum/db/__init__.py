"""Database plumbing: connections, shared commits, prepared SQL and model fields."""
