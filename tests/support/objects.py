"""Builds synthetic DICOM objects with pydicom, so that they owe nothing to our own encoder."""

import io
import random

from PIL import Image
from pydicom import Dataset, config, dcmwrite
from pydicom.dataset import FileMetaDataset
from pydicom.uid import UID, ExplicitVRLittleEndian, generate_uid

PHOTOGRAPH = "1.2.840.10008.5.1.4.1.1.77.1.5.1"
TOMOGRAPHY = "1.2.840.10008.5.1.4.1.1.77.1.5.4"
RAW_DATA = "1.2.840.10008.5.1.4.1.1.66"

# The source of made-up pixels. It is seeded before each test, so that a failure can be repeated.
noise = random.Random()

# Tests write the invalid values that instruments do.
config.settings.reading_validation_mode = config.settings.writing_validation_mode = config.IGNORE


def new_uid():
    return generate_uid(prefix=None)


def dataset(**values):
    """Return a pydicom data set with these attributes, given by keyword."""
    result = Dataset()
    for keyword, value in values.items():
        setattr(result, keyword, value)
    return result


def image(rows=8, columns=8, frames=1, syntax=ExplicitVRLittleEndian, **values):
    """Return an image in a new study of Zoë Müller's, unless `values` say otherwise.

    It is a photograph, or an OCT scan if it has several frames. A value of None leaves its attribute out.
    """
    defaults = {
        "SpecificCharacterSet": "ISO_IR 192",
        "ImageType": ["ORIGINAL", "PRIMARY"],
        "SOPClassUID": PHOTOGRAPH if frames == 1 else TOMOGRAPHY,
        "SOPInstanceUID": new_uid(),
        "StudyDate": "20260105",
        "StudyTime": "101500",
        "Modality": "OP" if frames == 1 else "OPT",
        "Manufacturer": "Synthetic",
        "PatientName": "Müller^Zoë",
        "PatientID": "P1",
        "PatientBirthDate": "19600214",
        "PatientSex": "F",
        "StudyInstanceUID": new_uid(),
        "SeriesInstanceUID": new_uid(),
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "NumberOfFrames": frames,
        "Rows": rows,
        "Columns": columns,
        "BitsAllocated": 8,
        "BitsStored": 8,
        "HighBit": 7,
        "PixelRepresentation": 0,
    }
    if "PixelData" not in values:
        # Frame by frame, because `randbytes` overflows at 256 MB, and the benchmarks make larger scans.
        defaults["PixelData"] = b"".join(noise.randbytes(rows * columns) for _ in range(frames))
    result = dataset(**{keyword: value for keyword, value in (defaults | values).items() if value is not None})
    if "PixelData" in result:
        result["PixelData"].VR = "OB"
        result["PixelData"].is_undefined_length = UID(syntax).is_compressed
    result.file_meta = FileMetaDataset()
    result.file_meta.TransferSyntaxUID = syntax
    result.file_meta.MediaStorageSOPClassUID = result.get("SOPClassUID", PHOTOGRAPH)
    result.file_meta.MediaStorageSOPInstanceUID = result.get("SOPInstanceUID") or new_uid()
    return result


def sibling(first, **values):
    """Return another image of the same patient and series as `first`."""
    shared = ("StudyInstanceUID", "SeriesInstanceUID", "PatientID", "PatientName", "PatientBirthDate")
    return image(**{keyword: first.get(keyword) for keyword in shared} | values)


def grey_jpeg(level):
    """Return a JPEG of 8 by 8 pixels in one level of grey."""
    Image.new("L", (8, 8), level).save(buffer := io.BytesIO(), "JPEG")
    return buffer.getvalue()


def pdf_bytes(colours):
    """Return a PDF with a page in each colour. Its length is odd, so DICOM has to pad it."""
    first, *rest = (Image.new("RGB", (210, 297), colour) for colour in colours)
    first.save(buffer := io.BytesIO(), "PDF", save_all=True, append_images=rest)
    return buffer.getvalue() + b"\n" * (1 - buffer.tell() % 2)


def pdf_document(colours, **values):
    """Return an Encapsulated PDF object with a page in each colour, and the PDF without its padding."""
    data = pdf_bytes(colours)
    values = {"SOPClassUID": "1.2.840.10008.5.1.4.1.1.104.1", "Modality": "DOC", "PixelData": None} | values
    return image(EncapsulatedDocument=data + b"\0", **values), data


def file_bytes(instance):
    """Return the instance encoded as a DICOM file."""
    buffer = io.BytesIO()
    dcmwrite(buffer, instance, enforce_file_format=True)
    return buffer.getvalue()


def data_set_bytes(file):
    """Return the bytes that follow a DICOM file's meta information."""
    return file[144 + int.from_bytes(file[140:144], "little") :]


def save(instance, folder):
    """Write the instance into the folder, named after its UID, and return the path."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{instance.file_meta.MediaStorageSOPInstanceUID}.dcm"
    path.write_bytes(file_bytes(instance))
    return path


def errors_in(tool, data, folder):
    """Return the lines in which dciodvfy reports an error in this file."""
    (path := folder / "checked.dcm").write_bytes(data)
    result = tool("dciodvfy", path, check=False)
    assert result.stderr.strip(), "dciodvfy named no IOD."
    return [line for line in result.stderr.splitlines() if "Error" in line or "Abort" in line]
