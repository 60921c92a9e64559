"""Drawn fundus photographs, OCT B-scans and report pages."""

import io
import math
from dataclasses import dataclass
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFilter, ImageFont

SIDE = 800
FUNDUS_MM = 13.0
SCAN_COLUMNS, SCAN_ROWS, SCAN_COUNT = 512, 496, 25
# Rows first, in millimetres.
SCAN_SPACING = [0.00387, 0.01158]

# From the inner surface down: where each layer starts, as a share of the retina's thickness, and its brightness.
_LAYERS = [
    (0, 0.85),
    (0.1, 0.36),
    (0.22, 0.55),
    (0.36, 0.24),
    (0.47, 0.5),
    (0.56, 0.15),
    (0.81, 0.4),
    (0.84, 0.2),
    (0.88, 0.9),
    (0.93, 0.45),
    (0.96, 1),
]


@dataclass(frozen=True)
class Eye:
    """The same seed draws the same eye at every visit."""

    seed: str
    side: str
    cup: float = 0.3
    drusen: int = 0
    # In micrometres at the fovea.
    swelling: int = 0


def _jpeg(picture: Image.Image) -> bytes:
    picture.save(buffer := io.BytesIO(), "JPEG", quality=88, subsampling=1)
    return buffer.getvalue()


def _clouds(random: Random, cells: int) -> NDArray[Any]:
    noise = Image.frombytes("L", (cells, cells), random.randbytes(cells * cells))
    return np.asarray(noise.resize((SIDE, SIDE), Image.Resampling.BICUBIC), np.float32) / 255 - 0.5


def _vessel(
    pen: ImageDraw.ImageDraw, random: Random, at: tuple[float, float], heading: float, bend: float, width: float
) -> None:
    x, y = at
    while width > 1.3 and 0 < x < 2 * SIDE and 0 < y < 2 * SIDE and math.hypot(x - SIDE, y - SIDE) > 95:
        heading += bend + random.gauss(0, 0.075)
        pen.line([(x, y), (x := x + 11 * math.cos(heading), y := y + 11 * math.sin(heading))], 255, round(width))
        width, bend = width * 0.989, bend * 0.972
        if random.random() < 0.055:
            _vessel(pen, random, (x, y), heading + random.choice((-1, 1)) * random.uniform(0.5, 1.1), 0, width * 0.52)


def _drusen(eye: Eye) -> list[tuple[float, float, float]]:
    """Millimetres from the fovea, and the radius."""
    random = Random(f"drusen {eye.seed}")
    return [(random.gauss(0, 1), random.gauss(0, 0.9), random.uniform(0.06, 0.17)) for _ in range(eye.drusen)]


def fundus(eye: Eye) -> bytes:
    random, scale = Random(eye.seed), SIDE / FUNDUS_MM
    y, x = (np.mgrid[:SIDE, :SIDE].astype(np.float32) - SIDE / 2) / scale
    from_fovea, from_disc = np.hypot(x, y), np.hypot(x - 4.4, (y + 0.3) * 0.92)
    shade = 1 + 0.13 * _clouds(random, 7) + 0.07 * _clouds(random, 60) + 0.04 * _clouds(random, 260)
    shade *= (1 - 0.42 * np.exp(-((from_fovea / 0.85) ** 2))) * (1 - 0.55 * (np.hypot(x - 1, y) / 7.2) ** 3)
    image = shade[..., None] * np.array([random.uniform(190, 215), random.uniform(82, 102), 42], np.float32)

    def paint(colour: tuple[int, int, int], cover: NDArray[Any]) -> None:
        image[:] += (np.array(colour, np.float32) - image) * np.clip(cover, 0, 1)[..., None]

    paint((246, 168, 98), (0.92 - from_disc) / 0.2)
    paint((255, 228, 172), (0.9 * eye.cup + 0.1 - from_disc) / 0.22)
    spots = Image.new("L", (SIDE, SIDE))
    for across, down, radius in _drusen(eye):
        ImageDraw.Draw(spots).circle((SIDE / 2 + across * scale, SIDE / 2 + down * scale), radius * scale * 0.7, 150)
    paint((245, 190, 90), np.asarray(spots.filter(ImageFilter.GaussianBlur(2.2))) / 255)
    for colour, width, turn in (((172, 44, 28), 10, 0.16), ((118, 22, 20), 14, -0.1)):
        mask = Image.new("L", (2 * SIDE, 2 * SIDE))
        for sign in (-1, 1):
            start = (SIDE + 2 * 4.45 * scale, SIDE - 2 * 0.3 * scale)
            _vessel(ImageDraw.Draw(mask), random, start, sign * (1.72 + turn), sign * 0.043, width)
            _vessel(ImageDraw.Draw(mask), random, start, sign * (1.0 + 2 * turn), -sign * 0.01, width * 0.7)
        paint(colour, np.asarray(mask.reduce(2).filter(ImageFilter.GaussianBlur(0.9))) / 310)
    paint((0, 0, 0), (from_fovea - 6.4) * scale)
    return _jpeg(Image.fromarray(np.clip(image, 0, 255).astype(np.uint8)[:, :: 1 if eye.side == "R" else -1]))


def scan_height(index: int) -> float:
    """Millimetres below the fovea."""
    return (index / (SCAN_COUNT - 1) - 0.5) * 5


def b_scans(eye: Eye) -> list[bytes]:
    noise = np.random.default_rng(Random(eye.seed).getrandbits(32))
    speckle = noise.gamma(9, 1 / 9, (SCAN_ROWS + SCAN_COUNT * 7, SCAN_COLUMNS)).astype(np.float32)
    x, rows = (np.arange(SCAN_COLUMNS) - SCAN_COLUMNS / 2) * SCAN_SPACING[1], np.arange(SCAN_ROWS)[:, None]
    starts, shades = (np.array(column) for column in zip(*_LAYERS, strict=True))
    tilt, scans = noise.uniform(-4, 4), []
    for index in range(SCAN_COUNT):
        y = scan_height(index)
        distance = np.hypot(x, y)
        pit, dome = np.exp(-((distance / 0.5) ** 2)), np.exp(-((distance / 1.1) ** 2))
        floor = 290 - 3.2 * distance**2 + tilt * x
        lifted = floor - sum(
            70 * size * np.exp(-((np.hypot(x - dx, y - dy) / (1.2 * size)) ** 2)) for dx, dy, size in _drusen(eye)
        )
        thickness = 72 + 17 * np.exp(-(((distance - 1.1) / 1.1) ** 2)) - 24 * pit + dome * eye.swelling / 3.87
        share = (rows - (floor - thickness)) / (thickness - floor + lifted)
        # At the fovea the inner layers give way.
        layered = np.where(share < 0.8, 0.8 - (0.8 - share) * (1 - 0.66 * pit), share)
        scan = np.where(share < 0, 0.04, shades[np.searchsorted(starts, np.clip(layered, 0, 1), "right") - 1])
        scan = np.where(share > 1.04, 0.05 + 0.5 * np.exp(-np.abs(rows - floor) / 55), scan)
        for centre in (-0.55, -0.15, 0.2, 0.6) if eye.swelling > 50 else ():
            is_cyst = np.hypot(np.hypot((x - centre) / 0.17, y / 0.7), (share - 0.48) / (eye.swelling / 800)) < 1
            scan = np.where(is_cyst, 0.06, scan)
        grainy = np.clip(scan * speckle[index * 7 :][:SCAN_ROWS] * 225, 0, 255).astype(np.uint8)
        scans.append(_jpeg(Image.fromarray(grainy[:, :: 1 if eye.side == "R" else -1]).filter(ImageFilter.SMOOTH)))
    return scans


def report(title: str, lines: list[str], pictures: list[bytes]) -> bytes:
    page = Image.new("RGB", (1240, 1754), "white")
    pen = ImageDraw.Draw(page)
    pen.text((90, 80), title, "#103c46", ImageFont.load_default(48))
    pen.line([(90, 150), (1150, 150)], "#103c46", 3)
    pen.multiline_text((90, 180), "\n".join(lines), "black", ImageFont.load_default(28), spacing=16)
    for number, data in enumerate(pictures):
        page.paste(Image.open(io.BytesIO(data)).resize((510, 510)), (90 + number % 2 * 550, 520 + number // 2 * 550))
    pen.text((90, 1660), "Synthetic data for a demonstration.", "grey", ImageFont.load_default(24))
    page.save(buffer := io.BytesIO(), "PDF", resolution=150)
    return buffer.getvalue()
