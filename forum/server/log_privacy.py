"""Keeps patients out of the log where a library would quote a request, or an exception's text would quote data."""

import logging
import os
import ssl
import sys
import traceback


class PrivacyFilter(logging.Filter):
    """A log filter that makes a record say what went wrong and where in the code, but not with which values."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.startswith("django.") and hasattr(record, "request"):
            record.msg, record.args = _django_message(record), ()
        elif record.name.startswith("gunicorn."):
            record.msg, record.args = _gunicorn_message(record), ()
        if record.exc_info and record.exc_info[1]:
            record.exc_text = _traceback(record.exc_info[1])
        return True


def _django_message(record: logging.LogRecord) -> str:
    """Return a message for Django's record of a request, with the URL's pattern in place of the URL."""
    match = getattr(vars(record)["request"], "resolver_match", None)
    place = f" at /{match.route}" if match else ""
    return f"A request{place} got status {getattr(record, 'status_code', 'unknown')}."


def _gunicorn_message(record: logging.LogRecord) -> str:
    """Return gunicorn's message without any part of the request that it quotes."""
    message = record.getMessage()
    if message.startswith("Invalid request from"):
        # After the address comes the line that could not be read. Its exception is still being handled.
        error = sys.exception()
        return f"{message.partition(': ')[0]}: {_kind_of(error) if error else 'unreadable'}"
    if message.startswith("Error handling request"):
        return "Error handling request"
    return message


def _traceback(error: BaseException) -> str:
    """Return the calls that led to the exception and to its causes, oldest first, without the exceptions' text."""
    chain: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in chain:
        chain.insert(0, cause)
        context = None if cause.__suppress_context__ else cause.__context__
        cause = cause.__cause__ or context
    lines = []
    for exception in chain:
        lines.append("Traceback (most recent call last):")
        for frame, line_number in traceback.walk_tb(exception.__traceback__):
            lines.append(f'  File "{frame.f_code.co_filename}", line {line_number}, in {frame.f_code.co_name}')
        lines.append(_kind_of(exception))
    return "\n".join(lines)


def _kind_of(error: BaseException) -> str:
    """Return the exception's class, with any code that the system, OpenSSL or the database gave it."""
    if isinstance(error, ssl.SSLError):
        code = getattr(error, "reason", None)
    elif isinstance(error, OSError) and isinstance(error.errno, int):
        code = os.strerror(error.errno)
    else:
        code = getattr(error, "sqlstate", None) or getattr(error, "sqlite_errorname", None)
    name = type(error).__name__
    return f"{name} ({code})" if code else name
