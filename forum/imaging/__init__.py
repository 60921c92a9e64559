"""Reading, writing and rendering of DICOM data. Nothing here needs a database."""
