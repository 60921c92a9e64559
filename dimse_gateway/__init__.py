"""The DICOM network door: associations, the services that run on them, and our calls to other nodes."""
