"""The demo's measurements, as valid objects of their classes. The numbers are made up, and follow no lens formula."""

import random
import statistics

from forum.demo.images import Values, begun
from forum.imaging import kinds, uids
from forum.imaging.builder import code

_SIDES = {"R": "Right", "L": "Left"}
_OWN = code("111780", "DCM", "Measurement From This Device")
_MILLIMETRES = code("mm", "UCUM", "mm")
_WHITE = code("371251000", "SCT", "White")
_ALGORITHM = {
    "AlgorithmFamilyCodeSequence": code("DEMO", "99LOCAL", "Synthetic"),
    "AlgorithmName": "Demo",
    "AlgorithmVersion": "1",
}
_NORMALS = {"DataSetName": "Synthetic", "DataSetVersion": "1", "DataSetSource": "Demo"}
_REFRACTIONS = {
    "LEN": ("78.1", "Lensometry", "{}LensSequence"),
    "AR": ("78.2", "Autorefraction", "Autorefraction{}EyeSequence"),
    "SRF": ("78.4", "Subjective refraction", "SubjectiveRefraction{}EyeSequence"),
}


def _of_both(visit: Values, number: str, modality: str, name: str, pattern: str, by_eye: dict[str, Values]) -> Values:
    eyes = {pattern.format(_SIDES[side]): [item] for side, item in by_eye.items()}
    return begun(visit, number, modality, name) | eyes | {"MeasurementLaterality": "B"}


def refraction(visit: Values, modality: str, spheres: dict[str, float]) -> Values:
    lenses = {
        side: {
            "SpherePower": round(sphere * 4) / 4,
            "CylinderSequence": [{"CylinderPower": -0.5, "CylinderAxis": 170 if side == "R" else 10}],
        }
        for side, sphere in spheres.items()
    }
    number, name, pattern = _REFRACTIONS[modality]
    return _of_both(visit, number, modality, name, pattern, lenses) | {
        "LensDescription": "Distance" if modality == "LEN" else None
    }


def acuity(visit: Values, decimals: dict[str, float]) -> Values:
    eyes = {side: {"DecimalVisualAcuity": value} for side, value in decimals.items()}
    return _of_both(visit, "78.5", "VA", "Visual acuity", "VisualAcuity{}EyeSequence", eyes) | {
        "ViewingDistanceType": "DISTANCE",
        "VisualAcuityTypeCodeSequence": code("419775003", "SCT", "Best Corrected Visual Acuity"),
        "BackgroundColor": "WHITE",
        "Optotype": "LANDOLT C",
        "OptotypePresentation": "MULTIPLE",
        "ReferencedRefractiveMeasurementsSequence": [],
    }


def _cornea(side: str) -> Values:
    flat, axis = (43.25, 170) if side == "R" else (43.5, 10)
    return {
        f"{name}KeratometricAxisSequence": [
            {"RadiusOfCurvature": round(337.5 / power, 2), "KeratometricPower": power, "KeratometricAxis": at}
        ]
        for name, power, at in (("Flat", flat, axis), ("Steep", flat + 0.75, (axis + 90) % 180))
    }


def keratometry(visit: Values) -> Values:
    return _of_both(
        visit, "78.3", "KER", "Keratometry", "Keratometry{}EyeSequence", {side: _cornea(side) for side in _SIDES}
    )


def _axial_eye(length: float) -> Values:
    image = {
        "ReferencedSOPClassUID": kinds.STORAGE_ROOT + "7.2",
        "ReferencedSOPInstanceUID": uids.generate(),
        "ReferencedFrameNumber": 1,
    }
    total = {
        "OphthalmicAxialLength": round(length, 2),
        "ReferencedOphthalmicAxialLengthMeasurementQCImageSequence": [image],
    }
    quality = {
        "ConceptNameCodeSequence": code("111786", "DCM", "Standard Deviation of measurements used"),
        "NumericValue": 0.01,
        "MeasurementUnitsCodeSequence": _MILLIMETRES,
    }
    single = total | {
        "OphthalmicAxialLength": round(length + 0.01, 2),
        "OphthalmicAxialLengthMeasurementModified": "NO",
        "OpticalOphthalmicAxialLengthMeasurementsSequence": [{"OphthalmicAxialLengthDataSourceCodeSequence": _OWN}],
    }
    kind = {"OphthalmicAxialLengthMeasurementsType": "TOTAL LENGTH"}
    return {
        # The standard has it in the items below. dciodvfy looks for it here.
        **kind,
        "LensStatusCodeSequence": code("247049005", "SCT", "Crystalline lens"),
        "VitreousStatusCodeSequence": code("372242005", "SCT", "Vitreous Only"),
        "PupilDilated": "NO",
        "OphthalmicAxialLengthMeasurementsSequence": [
            kind | {"OphthalmicAxialLengthMeasurementsTotalLengthSequence": [single]}
        ],
        "OpticalSelectedOphthalmicAxialLengthSequence": [
            kind
            | {
                "SelectedTotalOphthalmicAxialLengthSequence": [
                    total | {"OphthalmicAxialLengthQualityMetricSequence": [quality]}
                ]
            }
        ],
    }


def axial(visit: Values, lengths: dict[str, float]) -> Values:
    eyes = {side: _axial_eye(length) for side, length in lengths.items()}
    made = _of_both(visit, "78.7", "OAM", "Axial length", "OphthalmicAxialMeasurements{}EyeSequence", eyes)
    return made | {"OphthalmicAxialMeasurementsDeviceType": "OPTICAL"}


def _calculation(side: str, length: float) -> Values:
    middle = 21.5 if side == "R" else 21.0
    powers = [
        {
            "IOLPower": middle + step / 2,
            "PredictedRefractiveError": -0.21 - 0.35 * step,
            "ImplantPartNumber": "",
            "PreSelectedForImplantation": "NO" if step else "YES",
        }
        for step in (2, 1, 0, -1, -2)
    ]
    source = {
        "OphthalmicAxialLengthSelectionMethodCodeSequence": code("121412", "DCM", "Mean value chosen"),
        "SourceOfOphthalmicAxialLengthCodeSequence": _OWN,
    }
    return _cornea(side) | {
        "TargetRefraction": -0.25,
        "RefractiveProcedureOccurred": "NO",
        "RefractiveStateSequence": [],
        "KeratometryMeasurementTypeCodeSequence": code("111754", "DCM", "Auto Keratometry"),
        "KeratometerIndex": 1.3375,
        "IOLFormulaCodeSequence": code("111767", "DCM", "SRK-T"),
        "OphthalmicAxialLengthSequence": [source | {"OphthalmicAxialLength": length}],
        "IOLManufacturer": "Synthetic",
        "ImplantName": "Monofocal",
        "LensConstantSequence": [
            {"ConceptNameCodeSequence": code("397263007", "SCT", "A-Constant"), "NumericValue": 118.9}
        ],
        "IOLPowerSequence": powers,
        "IOLPowerForExactEmmetropia": middle - 0.3,
        "IOLPowerForExactTargetRefraction": middle + 0.06,
    }


def lens_calculation(visit: Values, lengths: dict[str, float]) -> Values:
    eyes = {side: _calculation(side, length) for side, length in lengths.items()}
    return _of_both(visit, "78.8", "IOL", "Lens calculation", "IntraocularLensCalculations{}EyeSequence", eyes)


def _probability(deviation: float) -> float:
    return next((level for limit, level in ((-9, 0.5), (-7, 1), (-5.5, 2), (-4, 5)) if deviation <= limit), 100)


def _points(side: str, damage: float, chance: random.Random) -> tuple[list[Values], list[float]]:
    """The 24-2 pattern with an arcuate defect above, and the total deviations."""
    reach = {3: (-27, 21), 9: (-21, 21), 15: (-15, 15), 21: (-9, 9)}
    places = [(x, y) for y in range(21, -22, -6) for x in range(reach[abs(y)][0], reach[abs(y)][1] + 1, 6)]
    losses = {
        (x, y): round(
            chance.gauss(-0.6 - damage / 14, 1.1)
            - (y > 0) * damage * max(0, 1 - abs((x * x + y * y) ** 0.5 - 17) / 13) * (0.75 - x / 50)
        )
        for x, y in places
    }
    general, points = sorted(losses.values())[-7], []
    for (x, y), loss in losses.items():
        normal, is_blind_spot = round(32.5 - (x * x + y * y) ** 0.5 / 5), x == 15 and abs(y) == 3
        losses[x, y] = loss = max(loss, -normal)
        sensitivity = (0 if y < 0 else 22) if is_blind_spot else normal + loss
        normals: Values = {"GeneralizedDefectCorrectedSensitivityDeviationFlag": "YES"}
        for name, value in (("Age", loss), ("GeneralizedDefect", loss - general)):
            normals |= {
                f"{name}CorrectedSensitivityDeviationValue": value,
                f"{name}CorrectedSensitivityDeviationProbabilityValue": _probability(value),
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
    return points, list(losses.values())


def visual_field(visit: Values, side: str, damage: float, is_restless: bool) -> Values:
    points, deviations = _points(side, damage, random.Random(f"{side}{damage}"))
    trials = {
        "NegativeCatchTrialsQuantity": 12,
        "FalseNegativesQuantity": 1,
        "PositiveCatchTrialsQuantity": 12,
        "FalsePositivesQuantity": 3 * is_restless,
    }
    absent = (
        "FalseNegativesEstimateFlag",
        "FalsePositivesEstimateFlag",
        "ExcessiveFalseNegativesDataFlag",
        "ExcessiveFalsePositivesDataFlag",
    )
    fixation = {
        "FixationCheckedQuantity": 15,
        "PatientNotProperlyFixatedQuantity": 6 if is_restless else 1,
        "ExcessiveFixationLossesDataFlag": "NO",
    }
    results = {
        "GlobalDeviationFromNormal": round(statistics.mean(deviations), 2),
        "LocalizedDeviationFromNormal": round(statistics.stdev(deviations), 2),
        **dict.fromkeys(("GlobalDeviationProbabilityNormalsFlag", "LocalDeviationProbabilityNormalsFlag"), "NO"),
    }
    not_measured = """PresentedVisualStimuliDataFlag FovealSensitivityMeasured FovealPointNormativeDataFlag
        ScreeningBaselineMeasured BlindSpotLocalized ShortTermFluctuationCalculated
        ShortTermFluctuationProbabilityCalculated CorrectedLocalizedDeviationFromNormalCalculated
        CorrectedLocalizedDeviationFromNormalProbabilityCalculated"""
    return {
        **begun(visit, "80.1", "OPV", "Visual field"),
        **dict.fromkeys(not_measured.split(), "NO"),
        "MeasurementLaterality": side,
        "PerformedProtocolCodeSequence": code("111800", "DCM", "Visual Field 24-2 Test Pattern")
        + code("111818", "DCM", "Visual Field Full Threshold Test Strategy"),
        "VisualFieldHorizontalExtent": 48,
        "VisualFieldVerticalExtent": 42,
        "VisualFieldShape": "CIRCLE",
        "MaximumStimulusLuminance": 3183,
        "BackgroundLuminance": 10,
        "StimulusColorCodeSequence": _WHITE,
        "BackgroundIlluminationColorCodeSequence": _WHITE,
        "StimulusArea": 0.145,
        "StimulusPresentationTime": 200,
        "FixationSequence": [
            fixation | {"FixationMonitoringCodeSequence": code("111844", "DCM", "Blind Spot Monitoring")}
        ],
        "VisualFieldCatchTrialSequence": [{"CatchTrialsDataFlag": "YES", **trials, **dict.fromkeys(absent, "NO")}],
        "VisualFieldTestDuration": 540,
        "MinimumSensitivityValue": 0,
        "TestPointNormalsDataFlag": "YES",
        "TestPointNormalsSequence": [_NORMALS],
        "AgeCorrectedSensitivityDeviationAlgorithmSequence": [_ALGORITHM],
        "GeneralizedDefectSensitivityDeviationAlgorithmSequence": [_ALGORITHM],
        "VisualFieldTestPointSequence": points,
        "VisualFieldMeanSensitivity": round(statistics.mean(point["SensitivityValue"] for point in points), 2),
        "VisualFieldTestNormalsFlag": "YES",
        "ResultsNormalsSequence": [_NORMALS | results],
        f"OphthalmicPatientClinicalInformation{_SIDES[side]}EyeSequence": [
            {"RefractiveParametersUsedOnPatientSequence": [], "PupilSize": 4, "PupilDilated": "NO"}
        ],
    }


def thicknesses(concept: object, by_eye: dict[str, float]) -> Values:
    """The content tree of a PDF."""

    def findings(side: str, value: float) -> Values:
        eye = code("24028007", "SCT", "Right") if side == "R" else code("7771000", "SCT", "Left")
        laterality = {
            "RelationshipType": "HAS CONCEPT MOD",
            "ValueType": "CODE",
            "ConceptNameCodeSequence": code("272741003", "SCT", "Laterality"),
            "ConceptCodeSequence": eye,
        }
        measured = {"NumericValue": round(value), "MeasurementUnitsCodeSequence": code("um", "UCUM", "um")}
        number = {
            "RelationshipType": "CONTAINS",
            "ValueType": "NUM",
            "ConceptNameCodeSequence": concept,
            "MeasuredValueSequence": [measured],
        }
        return container | {
            "RelationshipType": "CONTAINS",
            "ConceptNameCodeSequence": code("121070", "DCM", "Findings"),
            "ContentSequence": [laterality, number],
        }

    container = {"ValueType": "CONTAINER", "ContinuityOfContent": "SEPARATE"}
    return container | {"ContentSequence": [findings(side, value) for side, value in by_eye.items()]}
