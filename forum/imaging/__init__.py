"""DICOM and pixels, without a database."""
