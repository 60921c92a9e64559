"""Processes and sockets: the supervisor, listening, TLS and gunicorn."""
