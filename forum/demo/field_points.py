"""Makes up the test points of the demo's visual fields."""

import random

from forum.demo.images import Values

# The first and the last x in each row of the 24-2 pattern, by the row's distance from the centre. All are in degrees.
_ROW_ENDS = {3: (-27, 21), 9: (-21, 21), 15: (-15, 15), 21: (-9, 9)}
# For each limit in dB: the percentage of healthy eyes in which a point deviates that far.
_PROBABILITIES = {-9: 0.5, -7: 1, -5.5: 2, -4: 5}


def _probability(deviation: float) -> float:
    """Return the percentage of healthy eyes in which a test point would deviate this far."""
    for limit, percentage in _PROBABILITIES.items():
        if deviation <= limit:
            return percentage
    return 100


def _losses(damage: float, chance: random.Random) -> dict[tuple[int, int], int]:
    """Return the deviation in dB at each (x, y) of the 24-2 pattern: noise, and an arcuate defect in the upper half."""
    losses = {}
    for y in range(21, -22, -6):
        first_x, last_x = _ROW_ENDS[abs(y)]
        for x in range(first_x, last_x + 1, 6):
            loss = chance.gauss(-0.6 - damage / 14, 1.1)
            if y > 0:
                # The arc is deepest 17 degrees from the centre, and towards the nose.
                nearness_to_arc = max(0, 1 - abs((x * x + y * y) ** 0.5 - 17) / 13)
                loss -= damage * nearness_to_arc * (0.75 - x / 50)
            losses[x, y] = round(loss)
    return losses


def points_of(side: str, damage: float, chance: random.Random) -> tuple[list[Values], list[float]]:
    """Return the test points of a 24-2 visual field, and the total deviation at each."""
    losses = _losses(damage, chance)
    # By convention, the seventh best point shows how far the field as a whole is depressed.
    general_loss = sorted(losses.values())[-7]
    points = []
    deviations: list[float] = []
    for (x, y), loss in losses.items():
        normal = round(32.5 - (x * x + y * y) ** 0.5 / 5)
        deviation = max(loss, -normal)
        sensitivity = normal + deviation
        is_blind_spot = x == 15 and abs(y) == 3
        if is_blind_spot:
            sensitivity = 0 if y < 0 else 22
        pattern_deviation = deviation - general_loss
        normals = {
            "GeneralizedDefectCorrectedSensitivityDeviationFlag": "YES",
            "AgeCorrectedSensitivityDeviationValue": deviation,
            "AgeCorrectedSensitivityDeviationProbabilityValue": _probability(deviation),
            "GeneralizedDefectCorrectedSensitivityDeviationValue": pattern_deviation,
            "GeneralizedDefectCorrectedSensitivityDeviationProbabilityValue": _probability(pattern_deviation),
        }
        points.append(
            {
                "VisualFieldTestPointXCoordinate": x if side == "R" else -x,
                "VisualFieldTestPointYCoordinate": y,
                "StimulusResults": "SEEN" if sensitivity else "NOT SEEN",
                "SensitivityValue": sensitivity,
                "VisualFieldTestPointNormalsSequence": [normals],
            }
        )
        deviations.append(deviation)
    return points, deviations
