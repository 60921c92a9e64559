"""DICOMweb addresses and bodies."""


def uids_of(instance):
    return instance.StudyInstanceUID, instance.SeriesInstanceUID, instance.SOPInstanceUID


def url_of(instance, rest=""):
    return "/dicomweb/studies/{}/series/{}/instances/{}".format(*uids_of(instance)) + rest


def related(*files, end=b"--B--\r\n"):
    """A STOW body with the boundary B."""
    return b"".join(b"--B\r\nContent-Type: application/dicom\r\n\r\n" + file + b"\r\n" for file in files) + end
