"""Builds the demo's measurements, as valid objects of their SOP classes.

The numbers are made up, and follow no lens formula. Where an argument has a value for each eye, it is a dict with the
sides "R" and "L".
"""

import random
import statistics

from forum.demo import field_points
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
# By modality: the end of the SOP Class UID, the description, and the pattern of each eye's sequence.
_REFRACTIONS = {
    "LEN": ("78.1", "Lensometry", "{}LensSequence"),
    "AR": ("78.2", "Autorefraction", "Autorefraction{}EyeSequence"),
    "SRF": ("78.4", "Subjective refraction", "SubjectiveRefraction{}EyeSequence"),
}
# Divided by a cornea's power in dioptres, this gives its radius in millimetres.
_KERATOMETRIC_CONSTANT = 337.5
# What a visual field must declare that it has not measured.
_NOT_MEASURED = (
    "PresentedVisualStimuliDataFlag",
    "FovealSensitivityMeasured",
    "FovealPointNormativeDataFlag",
    "ScreeningBaselineMeasured",
    "BlindSpotLocalized",
    "ShortTermFluctuationCalculated",
    "ShortTermFluctuationProbabilityCalculated",
    "CorrectedLocalizedDeviationFromNormalCalculated",
    "CorrectedLocalizedDeviationFromNormalProbabilityCalculated",
)


def _of_both(
    visit: Values, class_number: str, modality: str, description: str, pattern: str, by_eye: dict[str, Values]
) -> Values:
    """Return an object with a sequence for each eye. `pattern` is their keyword, with {} for "Right" or "Left"."""
    eyes = {pattern.format(_SIDES[side]): [item] for side, item in by_eye.items()}
    return begun(visit, class_number, modality, description) | eyes | {"MeasurementLaterality": "B"}


def refraction(visit: Values, modality: str, spheres: dict[str, float]) -> Values:
    """Return a refraction object of the modality LEN, AR or SRF, with spheres rounded to quarter dioptres."""
    lenses = {
        side: {
            "SpherePower": round(sphere * 4) / 4,
            "CylinderSequence": [{"CylinderPower": -0.5, "CylinderAxis": 170 if side == "R" else 10}],
        }
        for side, sphere in spheres.items()
    }
    class_number, description, pattern = _REFRACTIONS[modality]
    return _of_both(visit, class_number, modality, description, pattern, lenses) | {
        "LensDescription": "Distance" if modality == "LEN" else None
    }


def acuity(visit: Values, decimals: dict[str, float]) -> Values:
    """Return a Visual Acuity Measurements object with each eye's best corrected decimal acuity."""
    eyes = {side: {"DecimalVisualAcuity": value} for side, value in decimals.items()}
    return _of_both(visit, "78.5", "VA", "Visual acuity", "VisualAcuity{}EyeSequence", eyes) | {
        "ViewingDistanceType": "DISTANCE",
        "VisualAcuityTypeCodeSequence": code("419775003", "SCT", "Best Corrected Visual Acuity"),
        "BackgroundColor": "WHITE",
        "Optotype": "LANDOLT C",
        "OptotypePresentation": "MULTIPLE",
        "ReferencedRefractiveMeasurementsSequence": [],
    }


def _meridian(power: float, axis: int) -> Values:
    radius = round(_KERATOMETRIC_CONSTANT / power, 2)
    return {"RadiusOfCurvature": radius, "KeratometricPower": power, "KeratometricAxis": axis}


def _cornea(side: str) -> Values:
    """Return the curvature of one eye's cornea along its flat and its steep axis."""
    flat_power = 43.25 if side == "R" else 43.5
    flat_axis = 170 if side == "R" else 10
    return {
        "FlatKeratometricAxisSequence": [_meridian(flat_power, flat_axis)],
        "SteepKeratometricAxisSequence": [_meridian(flat_power + 0.75, (flat_axis + 90) % 180)],
    }


def keratometry(visit: Values) -> Values:
    """Return a Keratometry Measurements object with the curvature of both corneas."""
    return _of_both(
        visit, "78.3", "KER", "Keratometry", "Keratometry{}EyeSequence", {side: _cornea(side) for side in _SIDES}
    )


def _axial_eye(length: float) -> Values:
    """Return one eye's item of an axial measurement: a single reading, and the length that was selected."""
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
    """Return an Ophthalmic Axial Measurements object with each eye's length in millimetres."""
    eyes = {side: _axial_eye(length) for side, length in lengths.items()}
    measurement = _of_both(visit, "78.7", "OAM", "Axial length", "OphthalmicAxialMeasurements{}EyeSequence", eyes)
    return measurement | {"OphthalmicAxialMeasurementsDeviceType": "OPTICAL"}


def _calculation(side: str, length: float) -> Values:
    """Return one eye's item of a lens calculation: five implant powers, of which the middle one is selected."""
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
    """Return an Intraocular Lens Calculations object for eyes of these axial lengths."""
    eyes = {side: _calculation(side, length) for side, length in lengths.items()}
    return _of_both(visit, "78.8", "IOL", "Lens calculation", "IntraocularLensCalculations{}EyeSequence", eyes)


def visual_field(visit: Values, side: str, damage: float, is_restless: bool) -> Values:
    """Return a static perimetry object for one eye with glaucoma.

    `damage` is roughly the depth of the defect in dB. A restless patient loses fixation and gives false positives.
    """
    points, deviations = field_points.points_of(side, damage, random.Random(f"{side}{damage}"))
    trials = {
        "NegativeCatchTrialsQuantity": 12,
        "FalseNegativesQuantity": 1,
        "PositiveCatchTrialsQuantity": 12,
        "FalsePositivesQuantity": 3 if is_restless else 0,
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
    return {
        **begun(visit, "80.1", "OPV", "Visual field"),
        **dict.fromkeys(_NOT_MEASURED, "NO"),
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
    """Return the content tree that adds each eye's thickness, in micrometres, to a PDF report.

    `concept` is the code sequence that says which thickness it is.
    """

    container = {"ValueType": "CONTAINER", "ContinuityOfContent": "SEPARATE"}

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

    return container | {"ContentSequence": [findings(side, value) for side, value in by_eye.items()]}
