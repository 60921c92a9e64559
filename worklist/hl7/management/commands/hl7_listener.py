import socket

from forum.command import ListenerCommand
from worklist.hl7.server import Server


class Command(ListenerCommand):
    help = "Run the HL7 listener alone."
    protocol = "HL7"
    default_port = 2575

    def server(self, listener: socket.socket) -> Server:
        return Server(listener)
