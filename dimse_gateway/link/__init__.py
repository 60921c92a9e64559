"""Stations for instruments without DICOM: a watched folder, and a DICOM client of its own."""
