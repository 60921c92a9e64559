"""Converts pixels between RGB and the kinds of YBR (PS3.3 C.7.6.3.1.2). The last axis holds the three samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.pixels.processing import convert_color_space

_TO_YBR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]], np.float32)
_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)


def space_of(photometric: str) -> str:
    """Return the colour space of decoded pixels, such as `RGB` or `YBR_FULL`, for a photometric interpretation.

    Once it is decoded, each pixel has all three samples, so subsampling makes no difference.
    """
    if photometric in ("YBR_ICT", "YBR_RCT"):
        # These name a step inside JPEG 2000, which its decoder undoes.
        return "RGB"
    return photometric.removesuffix("_422").removesuffix("_420")


def _scale_and_offset(space: str, bits: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the factor and the offset for each of Y, CB and CR that map it into the range of this YBR space."""
    middle = 1 << (bits - 1)
    if space == "YBR_PARTIAL":
        return np.array([219, 224, 224], np.float32) / 255, np.array([middle / 8, middle, middle], np.float32)
    return np.ones(3, np.float32), np.array([0, middle, middle], np.float32)


def converted(array: NDArray[Any], source: str, target: str, bits: int) -> NDArray[Any]:
    """Convert pixels from the `source` colour space to the `target`, both named as by `space_of`.

    Pixels in any space but RGB and YBR stay as they are.
    """
    if source == target or array.ndim != 3 or not {source, target} <= {"RGB", "YBR_FULL", "YBR_PARTIAL"}:
        return array
    if array.dtype == np.uint8 and bits == 8 and "YBR_PARTIAL" not in (source, target):
        return convert_color_space(array, source, target)
    values = array.astype(np.float32)
    if source != "RGB":
        scale, offset = _scale_and_offset(source, bits)
        values = ((values - offset) / scale) @ _TO_RGB.T
    if target != "RGB":
        scale, offset = _scale_and_offset(target, bits)
        values = (values @ _TO_YBR.T) * scale + offset
    return np.asarray(np.clip(np.rint(values), 0, (1 << bits) - 1), array.dtype)


def subsampled(array: NDArray[Any]) -> NDArray[Any]:
    """Return YBR pixels in the 4:2:2 order: two values of Y, and then the CB and the CR that they share."""
    pairs = array.reshape(-1, 2, 3)
    shared = (pairs[:, 0, 1:].astype(np.uint32) + pairs[:, 1, 1:] + 1) // 2
    return np.concatenate([pairs[:, :, 0], shared.astype(array.dtype)], axis=1)
