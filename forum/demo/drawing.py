"""Draws the demo's fundus photographs, OCT B-scans and report pages.

The numbers in the formulas only shape the pictures. Every eye is drawn as a right eye, and a left one is then mirrored.
"""

import io
import math
from dataclasses import dataclass
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFilter, ImageFont

# The width and height of a fundus photograph, in pixels and in millimetres.
SIDE = 800
FUNDUS_MM = 13.0
SCAN_COLUMNS = 512
SCAN_ROWS = 496
SCAN_COUNT = 25
# The millimetres between a B-scan's rows, and between its columns.
SCAN_SPACING = [0.00387, 0.01158]

_PIXELS_PER_MM = SIDE / FUNDUS_MM
# All B-scans of an eye share one field of speckle. Each starts this many rows further down in it.
_SPECKLE_SHIFT = 7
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
    """One eye to draw, with its signs of disease. The same seed draws the same eye at every visit."""

    seed: str
    side: str
    # The cup's share of the optic disc's diameter.
    cup: float = 0.3
    # The number of drusen, which are deposits under the retina.
    drusen: int = 0
    # How much thicker the retina is at the fovea, in micrometres.
    swelling: int = 0


def _jpeg(picture: Image.Image) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=88, subsampling=1)
    return buffer.getvalue()


def _mirrored_if_left(pixels: NDArray[Any], eye: Eye) -> NDArray[Any]:
    return pixels if eye.side == "R" else pixels[:, ::-1]


def _clouds(random: Random, cells: int) -> NDArray[Any]:
    """Return smooth noise from -0.5 to 0.5 in the size of a photograph. More `cells` make it finer."""
    noise = Image.frombytes("L", (cells, cells), random.randbytes(cells * cells))
    return np.asarray(noise.resize((SIDE, SIDE), Image.Resampling.BICUBIC), np.float32) / 255 - 0.5


def _draw_vessel(
    pen: ImageDraw.ImageDraw, random: Random, start: tuple[float, float], heading: float, bend: float, width: float
) -> None:
    """Draw a winding blood vessel and its branches, on a canvas of twice the photograph's size.

    The vessel narrows as it goes, and ends when it is too thin, leaves the canvas or comes near the fovea.
    """
    x, y = start
    while width > 1.3 and 0 < x < 2 * SIDE and 0 < y < 2 * SIDE and math.hypot(x - SIDE, y - SIDE) > 95:
        heading += bend + random.gauss(0, 0.075)
        previous = (x, y)
        x += 11 * math.cos(heading)
        y += 11 * math.sin(heading)
        pen.line([previous, (x, y)], 255, round(width))
        width *= 0.989
        bend *= 0.972
        if random.random() < 0.055:
            turn = random.choice((-1, 1)) * random.uniform(0.5, 1.1)
            _draw_vessel(pen, random, (x, y), heading + turn, bend=0, width=width * 0.52)


def _vessel_cover(random: Random, width: float, turn: float) -> NDArray[Any]:
    """Return how much of each pixel is covered by four vessels that leave the optic disc, two up and two down."""
    # Drawing at twice the size and then reducing smooths the edges.
    mask = Image.new("L", (2 * SIDE, 2 * SIDE))
    pen = ImageDraw.Draw(mask)
    disc = (SIDE + 2 * 4.45 * _PIXELS_PER_MM, SIDE - 2 * 0.3 * _PIXELS_PER_MM)
    for sign in (-1, 1):
        _draw_vessel(pen, random, disc, heading=sign * (1.72 + turn), bend=sign * 0.043, width=width)
        _draw_vessel(pen, random, disc, heading=sign * (1.0 + 2 * turn), bend=-sign * 0.01, width=width * 0.7)
    blurred: NDArray[np.uint8] = np.asarray(mask.reduce(2).filter(ImageFilter.GaussianBlur(0.9)))
    return blurred / 310


def _drusen(eye: Eye) -> list[tuple[float, float, float]]:
    """Return how far across and down from the fovea each of the eye's drusen lies, and its radius, all in mm."""
    random = Random(f"drusen {eye.seed}")
    return [(random.gauss(0, 1), random.gauss(0, 0.9), random.uniform(0.06, 0.17)) for _ in range(eye.drusen)]


def _drusen_cover(eye: Eye) -> NDArray[Any]:
    """Return how much of each pixel in a photograph is covered by the eye's drusen."""
    spots = Image.new("L", (SIDE, SIDE))
    for across, down, radius in _drusen(eye):
        centre = (SIDE / 2 + across * _PIXELS_PER_MM, SIDE / 2 + down * _PIXELS_PER_MM)
        ImageDraw.Draw(spots).circle(centre, radius * _PIXELS_PER_MM * 0.7, 150)
    blurred: NDArray[np.uint8] = np.asarray(spots.filter(ImageFilter.GaussianBlur(2.2)))
    return blurred / 255


def fundus(eye: Eye) -> bytes:
    """Draw a colour photograph of the back of the eye, centred on the fovea, and return it as a JPEG."""
    random = Random(eye.seed)
    # Each pixel's place in millimetres.
    y, x = (np.mgrid[:SIDE, :SIDE].astype(np.float32) - SIDE / 2) / _PIXELS_PER_MM
    from_fovea = np.hypot(x, y)
    from_disc = np.hypot(x - 4.4, (y + 0.3) * 0.92)
    # The background is a mottled orange, darker at the fovea and towards the edge.
    shade = 1 + 0.13 * _clouds(random, 7) + 0.07 * _clouds(random, 60) + 0.04 * _clouds(random, 260)
    shade *= (1 - 0.42 * np.exp(-((from_fovea / 0.85) ** 2))) * (1 - 0.55 * (np.hypot(x - 1, y) / 7.2) ** 3)
    image = shade[..., None] * np.array([random.uniform(190, 215), random.uniform(82, 102), 42], np.float32)

    def paint(colour: tuple[int, int, int], cover: NDArray[Any]) -> None:
        """Blend a colour into the image: not at all where `cover` is 0 or less, and fully where it is 1 or more."""
        image[:] += (np.array(colour, np.float32) - image) * np.clip(cover, 0, 1)[..., None]

    paint((246, 168, 98), (0.92 - from_disc) / 0.2)  # The optic disc.
    paint((255, 228, 172), (0.9 * eye.cup + 0.1 - from_disc) / 0.22)  # Its cup.
    paint((245, 190, 90), _drusen_cover(eye))
    paint((172, 44, 28), _vessel_cover(random, width=10, turn=0.16))  # The arteries.
    paint((118, 22, 20), _vessel_cover(random, width=14, turn=-0.1))  # The veins.
    paint((0, 0, 0), (from_fovea - 6.4) * _PIXELS_PER_MM)  # The black around the camera's round field.
    pixels = np.clip(image, 0, 255).astype(np.uint8)
    return _jpeg(Image.fromarray(_mirrored_if_left(pixels, eye)))


def displaced(jpeg: bytes, seed: str) -> bytes:
    """Return a photograph turned and shifted a little, since a camera is never aimed quite the same way twice."""
    random = Random(seed)
    picture = Image.open(io.BytesIO(jpeg))
    shift = (random.randint(-22, 22), random.randint(-16, 16))
    return _jpeg(picture.rotate(random.uniform(-4, 4), Image.Resampling.BICUBIC, translate=shift))


def angiogram(eye: Eye, times: list[int]) -> list[bytes]:
    """Draw the eye at each of these seconds after an injection of fluorescein, and return the frames as JPEGs.

    The dye fills the choroid and the arteries, then the veins, and fades. A swollen macula leaks, and stays bright.
    """
    # These draw the same random numbers as `fundus` does, so that the vessels are the photograph's.
    random = Random(eye.seed)
    mottle = 1 + 0.3 * _clouds(random, 7) + 0.25 * _clouds(random, 60) + 0.3 * _clouds(random, 260)
    for _ in ("red", "green"):
        random.random()
    arteries = _vessel_cover(random, width=10, turn=0.16)
    veins = _vessel_cover(random, width=14, turn=-0.1)
    y, x = (np.mgrid[:SIDE, :SIDE].astype(np.float32) - SIDE / 2) / _PIXELS_PER_MM
    from_fovea = np.hypot(x, y)
    choroid = mottle * (1 - 0.85 * np.exp(-((from_fovea / 0.9) ** 2))) * (1 - 0.5 * (from_fovea / 7) ** 3)
    disc = np.clip((0.92 - np.hypot(x - 4.4, (y + 0.3) * 0.92)) / 0.3, 0, 1)
    stain = _drusen_cover(eye) + 0.5 * disc
    frames = []
    for seconds in times:
        late = 1 - math.exp(-seconds / 150)
        leak = np.exp(-((np.hypot(x + 0.5, y - 0.3) / (0.25 + 0.8 * late)) ** 2)) * mottle * min(eye.swelling / 150, 1)
        image = 8 + 95 * _dye(seconds, arrival=9) * choroid + 110 * late * stain + 190 * late * leak
        for cover, arrival in ((arteries, 11), (veins, 17)):
            image += (12 + 260 * _dye(seconds, arrival) - image) * cover
        image *= np.clip((6.4 - from_fovea) * _PIXELS_PER_MM, 0, 1)
        frames.append(_jpeg(Image.fromarray(_mirrored_if_left(np.clip(image, 0, 255).astype(np.uint8), eye))))
    return frames


def _dye(seconds: int, arrival: int) -> float:
    """Return how bright a vessel is, from 0 to 1, if the dye reaches it `arrival` seconds after the injection."""
    since = max(seconds - arrival, 0)
    return (1 - math.exp(-since / 4)) * (0.35 + 0.65 * math.exp(-since / 160))


def scan_height(index: int) -> float:
    """Return how many millimetres below the fovea the B-scan with this index lies."""
    return (index / (SCAN_COUNT - 1) - 0.5) * 5


def b_scans(eye: Eye) -> list[bytes]:
    """Draw the cross-sections of an OCT scan of the macula, from top to bottom, and return them as JPEGs."""
    noise = np.random.default_rng(Random(eye.seed).getrandbits(32))
    speckle = noise.gamma(9, 1 / 9, (SCAN_ROWS + SCAN_COUNT * _SPECKLE_SHIFT, SCAN_COLUMNS)).astype(np.float32)
    tilt = noise.uniform(-4, 4)
    scans = []
    for index in range(SCAN_COUNT):
        brightness = _cross_section(eye, scan_height(index), tilt)
        top = index * _SPECKLE_SHIFT
        grainy = np.clip(brightness * speckle[top : top + SCAN_ROWS] * 225, 0, 255).astype(np.uint8)
        scans.append(_jpeg(Image.fromarray(_mirrored_if_left(grainy, eye)).filter(ImageFilter.SMOOTH)))
    return scans


def _cross_section(eye: Eye, y: float, tilt: float) -> NDArray[Any]:
    """Return the brightness, from 0 to 1, of each pixel of a B-scan that lies `y` millimetres below the fovea."""
    x = (np.arange(SCAN_COLUMNS) - SCAN_COLUMNS / 2) * SCAN_SPACING[1]
    rows = np.arange(SCAN_ROWS)[:, None]
    from_fovea = np.hypot(x, y)
    pit = np.exp(-((from_fovea / 0.5) ** 2))
    dome = np.exp(-((from_fovea / 1.1) ** 2))
    # For each column: the row on which the retina rests, that row as drusen lift it, and the thickness in rows.
    floor = 290 - 3.2 * from_fovea**2 + tilt * x
    lifted = floor - sum(
        70 * radius * np.exp(-((np.hypot(x - across, y - down) / (1.2 * radius)) ** 2))
        for across, down, radius in _drusen(eye)
    )
    thickness = 72 + 17 * np.exp(-(((from_fovea - 1.1) / 1.1) ** 2)) - 24 * pit + dome * eye.swelling / 3.87
    # Each pixel's depth in the retina, from 0 at its inner surface to 1 at its outer one.
    depth = (rows - (floor - thickness)) / (thickness - floor + lifted)
    # At the fovea the inner layers give way.
    layered = np.where(depth < 0.8, 0.8 - (0.8 - depth) * (1 - 0.66 * pit), depth)
    starts, shades = (np.array(column) for column in zip(*_LAYERS, strict=True))
    layer = np.searchsorted(starts, np.clip(layered, 0, 1), "right") - 1
    # It is dark above the retina, and fades out below it.
    scan = np.where(depth < 0, 0.04, shades[layer])
    scan = np.where(depth > 1.04, 0.05 + 0.5 * np.exp(-np.abs(rows - floor) / 55), scan)
    if eye.swelling > 50:
        for centre in (-0.55, -0.15, 0.2, 0.6):
            is_cyst = np.hypot(np.hypot((x - centre) / 0.17, y / 0.7), (depth - 0.48) / (eye.swelling / 800)) < 1
            scan = np.where(is_cyst, 0.06, scan)
    return scan


def report(title: str, lines: list[str], pictures: list[bytes]) -> bytes:
    """Draw an A4 page with a title, lines of text and pictures in two columns, and return it as a PDF."""
    page = Image.new("RGB", (1240, 1754), "white")
    pen = ImageDraw.Draw(page)
    pen.text((90, 80), title, "#103c46", ImageFont.load_default(48))
    pen.line([(90, 150), (1150, 150)], "#103c46", 3)
    pen.multiline_text((90, 180), "\n".join(lines), "black", ImageFont.load_default(28), spacing=16)
    for number, data in enumerate(pictures):
        row, column = divmod(number, 2)
        page.paste(Image.open(io.BytesIO(data)).resize((510, 510)), (90 + column * 550, 520 + row * 550))
    pen.text((90, 1660), "Synthetic data for a demonstration.", "grey", ImageFont.load_default(24))
    buffer = io.BytesIO()
    page.save(buffer, "PDF", resolution=150)
    return buffer.getvalue()
