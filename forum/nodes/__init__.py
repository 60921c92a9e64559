"""The registered instruments and archives, and the settings of the DICOM network."""
