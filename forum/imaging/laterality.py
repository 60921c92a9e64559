"""Reads which eye a data set is of, and writes another eye into every place that names one."""

import re
from collections.abc import Iterator

from forum.imaging import kinds, tags
from forum.imaging.dataset import DataSet, Element, ascii_text, items, raw

_OF_SERIES = tags.named("Laterality")
_OF_IMAGE = tags.named("ImageLaterality")
_OF_MEASUREMENT = tags.named("MeasurementLaterality")
_OF_FRAME = tags.named("FrameLaterality")
# The first of these that has a value counts.
_ATTRIBUTES = (_OF_IMAGE, _OF_SERIES, _OF_MEASUREMENT)
_CODE_VALUE = tags.named("CodeValue")
_CODE_MEANING = tags.named("CodeMeaning")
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
# For each of those sequences, its eye and the pair that it belongs to.
_SEQUENCES = {tag: (eye, pair) for pair in _SEQUENCE_PAIRS for eye, tag in pair.items()}
_SEQUENCES[_UNSPECIFIED_LENS] = ("", _SEQUENCE_PAIRS[0])
# Right and left in SNOMED's present and former codes, the right and left eye, and a prescription for each.
_CODE_PAIRS = [
    {"R": right, "L": left}
    for right, left in (("24028007", "7771000"), ("G-A100", "G-A101"), ("18944008", "8966001"), ("111688", "111689"))
]
_CODES = {code: (eye, pair) for pair in _CODE_PAIRS for eye, code in pair.items()}
_BILATERAL_CODES = ("51440002", "G-A102", "40638003")
# Only in these sequences does such a code name an eye. Elsewhere it may be a direction.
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
_VISUAL_FIELD = kinds.STORAGE_ROOT + "80.1"
_MACULAR_GRID = kinds.STORAGE_ROOT + "79.1"
_MEASUREMENT_CLASSES = (kinds.STORAGE_ROOT + "78.", _VISUAL_FIELD)


def eye_of(dataset: DataSet) -> str:
    """Return the eye that the laterality attributes state, as the index reads it: R, L, B for both, or nothing."""
    stated = next(filter(None, (ascii_text(dataset, tag).upper() for tag in _ATTRIBUTES)), "")
    return stated if stated in ("R", "L", "B") else ""


def _nested_items(dataset: DataSet) -> Iterator[tuple[int, DataSet]]:
    """Yield every item at any depth, with the tag of its sequence."""
    for tag in dataset:
        for item in items(dataset, tag):
            yield tag, item
            yield from _nested_items(item)


def _eyes_in_content(dataset: DataSet) -> set[str]:
    """Return the eyes that the measurements, codes and frames name."""
    eyes = set()
    for tag, item in _nested_items(dataset):
        if tag in _SEQUENCES and item:
            eye, _ = _SEQUENCES[tag]
            eyes.add(eye)
        elif tag == _BOTH_EYES_OPEN and item:
            eyes |= {"R", "L"}
        elif tag in _CODED_ANATOMY:
            code = ascii_text(item, _CODE_VALUE)
            if code in _CODES:
                eye, _ = _CODES[code]
                eyes.add(eye)
            elif code in _BILATERAL_CODES:
                eyes |= {"R", "L"}
        eyes.add(ascii_text(item, _OF_FRAME).upper())
    return eyes & {"R", "L"}


def _has_nasal_or_temporal_values(dataset: DataSet) -> bool:
    """Return whether a code in a report's content says nasal or temporal, which are opposite sides in the two eyes."""
    tree = {_CONTENT: dataset[_CONTENT]} if _CONTENT in dataset else {}
    meanings = (raw(item, _CODE_MEANING) for _, item in _nested_items(tree))
    return any(re.search(rb"nasal|temporal", meaning, re.IGNORECASE) for meaning in meanings)


def obstacle(dataset: DataSet, eye: str) -> str:
    """Return a message that says why the object cannot be relabelled as this eye, or an empty string if it can."""
    sop_class = ascii_text(dataset, tags.SOP_CLASS_UID)
    content_eyes = _eyes_in_content(dataset)
    if len(content_eyes) == 2:
        return "It holds both eyes, each under its own name. If they are swapped, delete it and export it again."
    is_one_eyed = any(tag in _SEQUENCES for tag in dataset) or _CONTENT in dataset
    if content_eyes and is_one_eyed and eye not in ("R", "L"):
        return "It holds the values of one eye, so that must be the right or the left."
    stated_eyes = {eye_of(dataset), *content_eyes} & {"R", "L"}
    names_no_other_eye = stated_eyes <= {eye}
    if names_no_other_eye:
        return ""
    if sop_class == _VISUAL_FIELD:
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
    """Return a copy of the data set, relabelled with the eye of `original`.

    Return the data set itself if the two agree already, or if the content of `original` names both eyes.
    """
    original_eyes = _eyes_in_content(original)
    agrees = eye_of(dataset) == eye_of(original) and _eyes_in_content(dataset) == original_eyes
    if agrees or len(original_eyes) == 2:
        return dataset
    eye = next(iter(original_eyes)) if original_eyes else eye_of(original)
    return with_eye(dataset, eye)


def _content_with_eye(dataset: DataSet, eye: str) -> DataSet:
    """Return a copy whose codes, frames and sequences of measurements, at any depth, are those of this eye."""
    frame_eye = eye or "U"  # Frame Laterality cannot be empty, and U stands for unpaired.
    result: DataSet = {}
    for tag, (vr, value) in dataset.items():
        if isinstance(value, list):
            value = [_content_with_eye(item, eye) for item in value]
            if tag in _CODED_ANATOMY:
                value = _codes_with_eye(value, eye)
        elif tag == _OF_FRAME and ascii_text(dataset, tag) != frame_eye:
            value = frame_eye.encode()
        result[tag] = (vr, value)
    for tag in _SEQUENCES.keys() & dataset.keys():
        old_eye, pair = _SEQUENCES[tag]
        if eye in pair and old_eye != eye and any(items(dataset, tag)):
            moved = result.pop(tag)
            # Some devices write an empty sequence for the eye that they did not measure.
            if pair[eye] in result and old_eye:
                result[tag] = result[pair[eye]]
            result[pair[eye]] = moved
    return result


def _codes_with_eye(codes: list[DataSet], eye: str) -> list[DataSet]:
    """Replace each code for the other eye with that for this one. If `eye` is not R or L, drop the codes for an eye."""
    result = []
    for item in codes:
        code = ascii_text(item, _CODE_VALUE)
        if code not in _CODES:
            result.append(item)
            continue
        old_eye, pair = _CODES[code]
        if old_eye == eye:
            result.append(item)
        elif eye in pair:
            meaning = _meaning_with_eye(item, old_eye, eye)
            result.append(item | {_CODE_VALUE: ("SH", pair[eye].encode()), _CODE_MEANING: meaning})
    return result


def _meaning_with_eye(item: DataSet, old_eye: str, eye: str) -> Element:
    """Return a code's meaning with "right" or "left" exchanged. If it lacks the word, it becomes the new word alone."""
    new_word = _WORDS[eye]

    def in_the_same_case(old_word: re.Match[bytes]) -> bytes:
        if old_word[0].isupper():
            return new_word.upper()
        return new_word.title() if old_word[0].istitle() else new_word

    text, count = re.subn(_WORDS[old_eye], in_the_same_case, raw(item, _CODE_MEANING).rstrip(), flags=re.IGNORECASE)
    return ("LO", text if count else new_word.title())
