"""Stores and finds an object with the archive that another Python has installed. CI runs this on the wheel."""

import os
import sys
from pathlib import Path

from tests.support.objects import image
from tests.support.peers import Device
from tests.support.processes import Archive

archive = Archive(Path(sys.argv[2]), python=sys.argv[1])
os.chdir(sys.argv[2])
archive.forum("node", "add", "DEVICE")
try:
    device, instance = Device(archive.start().dicom_port), image()
    assert device.store(instance) == [0]
    assert [match.PatientName for match in device.find("STUDY", PatientName="")] == [instance.PatientName]
    assert b"Forum Archive" in archive.get("/").read() and archive.get("/static/forum/icon.svg").status == 200
finally:
    archive.stop()
print("The installed archive stored and found an object.")
