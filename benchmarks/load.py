"""Instruments, an EMR and a viewer that keep working, and remember what the archive has acknowledged."""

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

_BROKEN = (OSError, AssertionError, HTTPException, struct.error, ValueError)


class Load:
    def __init__(self, archive: Archive) -> None:
        archive.forum("node", "add", "DEVICE")
        self.archive = archive
        self._token = "Bearer " + archive.forum("token", "create", "load", "--role", "admin").stdout.strip()
        self._objects: list[Dataset] = []
        self._orders: list[str] = []
        self._numbers = count()
        self._stopping = threading.Event()
        self.successes, self.failures = Counter[str](), Counter[str]()
        self._doors = {"DIMSE": self._store, "STOW": self._stow, "HL7": self._order, "QIDO": self._search}
        self._threads = [
            threading.Thread(target=self._repeat, args=one, daemon=True)
            for one in (*self._doors.items(), ("DIMSE", self._store))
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
        while not self._stopping.wait(0.1):
            try:
                is_done = work()
            except _BROKEN:
                is_done = False
            (self.successes if is_done else self.failures)[door] += 1

    def _new(self) -> Dataset:
        side = random.choice((16, 16, 64, 400))
        return image(side, side, PatientID=f"L{random.randrange(200)}")

    def _store(self) -> bool:
        with RawPeer(self.archive.dicom_port).associate() as peer:
            for one in (self._new() for _ in range(3)):
                if peer.store(encode(one, False, True), one.SOPInstanceUID).Status:
                    return False
                self._objects.append(one)
        return True

    def _stow(self) -> bool:
        headers = {
            "Authorization": self._token,
            "Content-Type": 'multipart/related; type="application/dicom"; boundary=B',
        }
        request = urllib.request.Request(
            self.archive.url("/dicomweb/studies"), related(file_bytes(one := self._new())), headers
        )
        if is_stored := http.open(request, timeout=60).status == 200:
            self._objects.append(one)
        return is_stored

    def _order(self) -> bool:
        number = f"N{next(self._numbers)}"
        patient = f"PID|1||L{random.randrange(200)}||Müller^Zoë||19600214|F"
        if (
            is_placed := Emr(self.archive.hl7_port).send("ORM^O01", patient, f"ORC|NW|{number}", "OBR||||FUNDUS")
            == "AA"
        ):
            self._orders.append(number)
        return is_placed

    def _search(self) -> bool:
        return isinstance(json.load(self.archive.get("/dicomweb/studies?limit=5", Authorization=self._token)), list)

    def resumed(self) -> float:
        """Waits until every door has served a request that began after now, and gives the seconds."""
        start, before = time.monotonic(), self.successes.copy()
        threads = Counter([*self._doors, "DIMSE"])
        wait_until(
            lambda: all(self.successes[door] > before[door] + threads[door] for door in self._doors),
            "service to resume",
            150,
        )
        return time.monotonic() - start

    def lost(self) -> tuple[int, int]:
        """How many acknowledged objects and orders are not there, whole and under their patient, and of how many."""
        missing = 0
        for one in self._objects:
            try:
                answer = self.archive.get(url_of(one), Authorization=self._token, Accept="application/dicom")
                back = dcmread(io.BytesIO(answer.read()))
                missing += (back.PixelData, back.PatientID) != (one.PixelData, one.PatientID)
            except _BROKEN:
                missing += 1
        placed = self.archive.python_in(
            "from worklist.models import Order; print(*Order.objects.values_list('placer_number', flat=True))"
        )
        return missing + len(set(self._orders) - set(placed.split())), len(self._objects) + len(self._orders)
