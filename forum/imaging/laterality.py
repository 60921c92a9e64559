"""The places where a data set says which eye it is of, and how to put another eye there."""

import re
from collections.abc import Iterator

from forum.imaging import kinds, tags
from forum.imaging.dataset import DataSet, Element, ascii_text, items, raw

_OF_SERIES, _OF_IMAGE, _OF_MEASUREMENT, _OF_FRAME = (
    tags.named(f"{level}Laterality") for level in ("", "Image", "Measurement", "Frame")
)
_ATTRIBUTES = (_OF_IMAGE, _OF_SERIES, _OF_MEASUREMENT)
_CODE_VALUE, _CODE_MEANING = tags.named("CodeValue"), tags.named("CodeMeaning")
_CONTENT = tags.named("ContentSequence")
_BOTH_EYES_OPEN = tags.named("VisualAcuityBothEyesOpenSequence")
_UNSPECIFIED_LENS = tags.named("UnspecifiedLateralityLensSequence")

# Measurements have a sequence for each eye (PS3.3 C.8.25).
_SEQUENCE_PAIRS = [
    {"R": tags.named(keyword.format("Right")), "L": tags.named(keyword.format("Left"))}
    for keyword in (
        "{}LensSequence",
        "Autorefraction{}EyeSequence",
        "Keratometry{}EyeSequence",
        "SubjectiveRefraction{}EyeSequence",
        "VisualAcuity{}EyeSequence",
        "OphthalmicAxialMeasurements{}EyeSequence",
        "IntraocularLensCalculations{}EyeSequence",
        "OphthalmicPatientClinicalInformation{}EyeSequence",
    )
]
# Each tag's eye, and its pair.
_SEQUENCES = {tag: (eye, pair) for pair in _SEQUENCE_PAIRS for eye, tag in pair.items()}
_SEQUENCES[_UNSPECIFIED_LENS] = ("", _SEQUENCE_PAIRS[0])
# Right and left in SNOMED's present and former codes, the right and left eye, and a prescription for each.
_CODE_PAIRS = [
    {"R": right, "L": left}
    for right, left in (("24028007", "7771000"), ("G-A100", "G-A101"), ("18944008", "8966001"), ("111688", "111689"))
]
_CODES = {code: (eye, pair) for pair in _CODE_PAIRS for eye, code in pair.items()}
_BILATERAL_CODES = ("51440002", "G-A102", "40638003")
# Elsewhere, such a code may be a direction.
_CODED_ANATOMY = {
    tags.named(f"{name}Sequence")
    for name in (
        "AnatomicRegion",
        "AnatomicRegionModifier",
        "PrimaryAnatomicStructure",
        "PrimaryAnatomicStructureModifier",
        "ConceptCode",
        "ConceptNameCode",
    )
}
_WORDS = {"R": b"right", "L": b"left"}
_FIELD, _MACULAR_GRID = kinds.STORAGE_ROOT + "80.1", kinds.STORAGE_ROOT + "79.1"
_MEASUREMENT_CLASSES = (kinds.STORAGE_ROOT + "78.", _FIELD)


def eye_of(dataset: DataSet) -> str:
    """Return R, L, B or nothing, as the index reads it."""
    stated = next(filter(None, (ascii_text(dataset, tag).upper() for tag in _ATTRIBUTES)), "")
    return stated if stated in ("R", "L", "B") else ""


def _nested(dataset: DataSet) -> Iterator[tuple[int, DataSet]]:
    """Yield every item at any depth, with the tag of its sequence."""
    for tag in dataset:
        for item in items(dataset, tag):
            yield tag, item
            yield from _nested(item)


def _eyes_in_content(dataset: DataSet) -> set[str]:
    """Return the eyes that the measurements, codes and frames name."""
    eyes = set()
    for tag, item in _nested(dataset):
        if tag in _SEQUENCES and item:
            eyes.add(_SEQUENCES[tag][0])
        elif tag == _BOTH_EYES_OPEN and item:
            eyes |= {"R", "L"}
        elif tag in _CODED_ANATOMY and (code := ascii_text(item, _CODE_VALUE)):
            if code in _CODES:
                eyes.add(_CODES[code][0])
            elif code in _BILATERAL_CODES:
                eyes |= {"R", "L"}
        eyes.add(ascii_text(item, _OF_FRAME).upper())
    return eyes & {"R", "L"}


def _has_nasal_or_temporal_values(dataset: DataSet) -> bool:
    tree = {_CONTENT: dataset[_CONTENT]} if _CONTENT in dataset else {}
    return any(re.search(rb"nasal|temporal", raw(item, _CODE_MEANING), re.IGNORECASE) for _, item in _nested(tree))


def obstacle(dataset: DataSet, eye: str) -> str:
    """Return why the content cannot be of this eye, or nothing if it can."""
    sop_class, named = ascii_text(dataset, tags.SOP_CLASS_UID), _eyes_in_content(dataset)
    if len(named) == 2:
        return "It holds both eyes, each under its own name. If they are swapped, delete it and export it again."
    is_one_eyed = any(tag in _SEQUENCES for tag in dataset) or _CONTENT in dataset
    if named and is_one_eyed and eye not in ("R", "L"):
        return "It holds the values of one eye, so that must be the right or the left."
    if ({eye_of(dataset)} | named) & {"R", "L"} <= {eye}:
        return ""
    if sop_class == _FIELD:
        return (
            "The instrument placed the points and chose the normal values for the eye that it was told. "
            "Delete it, and repeat the test."
        )
    if sop_class == _MACULAR_GRID or _has_nasal_or_temporal_values(dataset):
        return (
            "Its nasal and temporal values were worked out for the eye that it names. "
            "Delete it, and analyse the scan again on the instrument."
        )
    return ""


def with_eye(dataset: DataSet, eye: str) -> DataSet:
    """Return a copy that names this eye wherever the standard names one. Pixels, free text and private data stay."""
    result = _content_with_eye(dataset, eye) if len(_eyes_in_content(dataset)) < 2 else dict(dataset)
    present = [tag for tag in _ATTRIBUTES if tag in result]
    if eye == "B" and _OF_SERIES in present:
        # The series' attribute has no value for both eyes.
        present.remove(_OF_SERIES)
        del result[_OF_SERIES]
    if eye and not present:
        is_measurement = ascii_text(dataset, tags.SOP_CLASS_UID).startswith(_MEASUREMENT_CLASSES)
        present = [_OF_MEASUREMENT if is_measurement else _OF_IMAGE]
    return result | {tag: ("CS", eye.encode()) for tag in present if ascii_text(result, tag) != eye}


def with_eye_of(dataset: DataSet, original: DataSet) -> DataSet:
    """Return the data set with its content under the eye that `original` has. It is the same one if they agree."""
    named = _eyes_in_content(original)
    if (eye_of(dataset), _eyes_in_content(dataset)) == (eye_of(original), named) or len(named) == 2:
        return dataset
    return with_eye(dataset, next(iter(named), eye_of(original)))


def _content_with_eye(dataset: DataSet, eye: str) -> DataSet:
    result: DataSet = {}
    for tag, (vr, value) in dataset.items():
        if isinstance(value, list):
            value = [_content_with_eye(item, eye) for item in value]
            if tag in _CODED_ANATOMY:
                value = _codes_with_eye(value, eye)
        elif tag == _OF_FRAME and ascii_text(dataset, tag) != (eye or "U"):
            value = (eye or "U").encode()
        result[tag] = (vr, value)
    for tag in _SEQUENCES.keys() & dataset.keys():
        side, pair = _SEQUENCES[tag]
        if eye in pair and side != eye and any(items(dataset, tag)):
            moved = result.pop(tag)
            # Some devices write an empty sequence for the eye that they did not measure.
            if pair[eye] in result and side:
                result[tag] = result[pair[eye]]
            result[pair[eye]] = moved
    return result


def _codes_with_eye(codes: list[DataSet], eye: str) -> list[DataSet]:
    result = []
    for item in codes:
        side, pair = _CODES.get(ascii_text(item, _CODE_VALUE), (eye, {}))
        if side == eye:
            result.append(item)
        elif eye in pair:
            result.append(item | {_CODE_VALUE: ("SH", pair[eye].encode()), _CODE_MEANING: _meaning(item, side, eye)})
    return result


def _meaning(item: DataSet, side: str, eye: str) -> Element:
    def in_the_same_case(found: re.Match[bytes]) -> bytes:
        word = _WORDS[eye]
        return word.upper() if found[0].isupper() else word.title() if found[0].istitle() else word

    text, count = re.subn(_WORDS[side], in_the_same_case, raw(item, _CODE_MEANING).rstrip(), flags=re.IGNORECASE)
    return ("LO", text if count else _WORDS[eye].title())
