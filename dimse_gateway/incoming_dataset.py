"""A C-STORE's data set on its way to disk."""

from dimse_gateway.channel import Context
from dimse_gateway.commands import Command
from forum.archive.ingest import Intake
from forum.archive.storage.files import Incoming
from forum.imaging import part10


class Upload:
    """A sink that streams the data set of a C-STORE to storage, behind a DICOM file header.

    After a failure the rest is read and dropped, and `finished` raises the error. That is because a status may only
    follow a whole message.
    """

    def __init__(self, intake: Intake, context: Context, command: Command) -> None:
        self._incoming: Incoming | None = None
        self._error: Exception | None = None
        header = part10.header(context.abstract_syntax, command.sop_instance_uid, context.syntax, intake.actor.name)
        try:
            if context.serves:
                self._incoming = intake.receive()
        except Exception as error:
            self._error = error
        self.write(header)

    def write(self, data: bytes | memoryview) -> None:
        try:
            if self._incoming:
                self._incoming.write(data)
        except Exception as error:
            self._error = error
            self.close()

    def close(self) -> None:
        if self._incoming:
            self._incoming.close()
            self._incoming = None

    def finished(self) -> Incoming:
        """Return the received file, or raise the error that stopped it from being written."""
        if self._error:
            raise self._error
        assert self._incoming
        return self._incoming
