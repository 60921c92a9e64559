"""Simulates instruments, an EMR and a viewer that keep working, and remember what the archive has acknowledged."""

import io
import json
import random
import struct
import threading
import time
import urllib.request
from collections import Counter
from collections.abc import Callable
from http.client import HTTPException
from itertools import count

from pydicom import Dataset, dcmread
from pynetdicom.dsutils import encode

from tests.support.emr import Emr
from tests.support.objects import file_bytes, image
from tests.support.processes import Archive, http, wait_until
from tests.support.stow import related, url_of
from tests.support.wire import RawPeer

# What a request may raise while the archive is broken.
_BROKEN = (OSError, AssertionError, HTTPException, struct.error, ValueError)


class Load:
    """Clients that use the archive without pause for the length of a `with` block.

    Two threads send by DIMSE. One each stores by STOW, orders by HL7 and searches by QIDO.
    """

    def __init__(self, archive: Archive) -> None:
        archive.forum("node", "add", "DEVICE")
        self.archive = archive
        self._token = "Bearer " + archive.forum("token", "create", "load", "--role", "admin").stdout.strip()
        self._objects: list[Dataset] = []
        self._orders: list[str] = []
        self._numbers = count()
        self._stopping = threading.Event()
        self.successes = Counter[str]()
        self.failures = Counter[str]()
        self._doors = {"DIMSE": self._store, "STOW": self._stow, "HL7": self._order, "QIDO": self._search}
        self._threads = [
            threading.Thread(target=self._repeat, args=(door, work), daemon=True)
            for door, work in (*self._doors.items(), ("DIMSE", self._store))
        ]

    def __enter__(self) -> "Load":
        for thread in self._threads:
            thread.start()
        self.resumed()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def _repeat(self, door: str, work: Callable[[], bool]) -> None:
        """Do one door's work again and again until the load stops, counting successes and failures."""
        while not self._stopping.wait(0.1):
            try:
                is_done = work()
            except _BROKEN:
                is_done = False
            if is_done:
                self.successes[door] += 1
            else:
                self.failures[door] += 1

    def _new_image(self) -> Dataset:
        side = random.choice((16, 16, 64, 400))
        return image(side, side, PatientID=f"L{random.randrange(200)}")

    def _store(self) -> bool:
        """Send three new images by C-STORE, and return whether all were acknowledged."""
        with RawPeer(self.archive.dicom_port).associate() as peer:
            for _ in range(3):
                instance = self._new_image()
                if peer.store(encode(instance, False, True), instance.SOPInstanceUID).Status:
                    return False
                self._objects.append(instance)
        return True

    def _stow(self) -> bool:
        """Send a new image by STOW, and return whether it was acknowledged."""
        headers = {
            "Authorization": self._token,
            "Content-Type": 'multipart/related; type="application/dicom"; boundary=B',
        }
        instance = self._new_image()
        request = urllib.request.Request(self.archive.url("/dicomweb/studies"), related(file_bytes(instance)), headers)
        is_stored = http.open(request, timeout=60).status == 200
        if is_stored:
            self._objects.append(instance)
        return is_stored

    def _order(self) -> bool:
        """Send a new order by HL7, and return whether it was accepted."""
        number = f"N{next(self._numbers)}"
        patient = f"PID|1||L{random.randrange(200)}||Müller^Zoë||19600214|F"
        is_placed = Emr(self.archive.hl7_port).send("ORM^O01", patient, f"ORC|NW|{number}", "OBR||||FUNDUS") == "AA"
        if is_placed:
            self._orders.append(number)
        return is_placed

    def _search(self) -> bool:
        """Search for studies by QIDO, and return whether a list came back."""
        return isinstance(json.load(self.archive.get("/dicomweb/studies?limit=5", Authorization=self._token)), list)

    def resumed(self) -> float:
        """Wait until every door has served a request that began after this call, and return the seconds."""
        start = time.monotonic()
        before = self.successes.copy()
        # Each thread may be in the middle of an earlier request, which does not count.
        threads = Counter([*self._doors, "DIMSE"])
        wait_until(
            lambda: all(self.successes[door] > before[door] + threads[door] for door in self._doors),
            "service to resume",
            150,
        )
        return time.monotonic() - start

    def lost(self) -> tuple[int, int]:
        """Return how many acknowledged objects and orders are lost, and how many were acknowledged in all.

        An object also counts as lost if it comes back with other pixels, or under another patient.
        """
        missing = 0
        for sent in self._objects:
            try:
                answer = self.archive.get(url_of(sent), Authorization=self._token, Accept="application/dicom")
                back = dcmread(io.BytesIO(answer.read()))
                if (back.PixelData, back.PatientID) != (sent.PixelData, sent.PatientID):
                    missing += 1
            except _BROKEN:
                missing += 1
        placed = self.archive.python_in(
            "from worklist.models import Order; print(*Order.objects.values_list('placer_number', flat=True))"
        )
        missing += len(set(self._orders) - set(placed.split()))
        return missing, len(self._objects) + len(self._orders)
