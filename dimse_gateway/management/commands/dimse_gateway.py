import socket

from dimse_gateway.server import Server
from forum.command import ListenerCommand


class Command(ListenerCommand):
    help = "Run the DICOM gateway alone."
    protocol = "DICOM"
    default_port = 11119

    def server(self, listener: socket.socket) -> Server:
        return Server(listener)
