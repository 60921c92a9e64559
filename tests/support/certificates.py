"""Certificates for tests."""

import socket
import ssl

import trustme

from tests.support.processes import LOOPBACK


class Authority:
    """A certificate authority that writes its files into a folder. Its own certificate is at `path`."""

    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self._folder, self._authority, self.path = folder, trustme.CA(), str(folder / "ca.pem")
        self._authority.cert_pem.write_to_path(self.path)

    def pair(self, name=LOOPBACK):
        """Return a new certificate and its key, as PEM."""
        issued = self._authority.issue_cert(name)
        return issued.cert_chain_pems[0].bytes(), issued.private_key_pem.bytes()

    def pem(self, name):
        """Return the path of a file with a new certificate and its key."""
        path = self._folder / f"{name}.pem"
        path.write_bytes(b"".join(self.pair(name)))
        return str(path)

    def context(self, name=None):
        """Return a client's context that trusts this authority, and shows a certificate if it has a name."""
        context = ssl.create_default_context(cafile=self.path)
        if name:
            context.load_cert_chain(self.pem(name))
        return context

    def certificate_at(self, port):
        """Return the certificate that a server shows, as PEM."""
        plain = socket.create_connection((LOOPBACK, port), 30)
        with self.context().wrap_socket(plain, server_hostname=LOOPBACK) as secured:
            return ssl.DER_cert_to_PEM_cert(secured.getpeercert(binary_form=True)).encode()
