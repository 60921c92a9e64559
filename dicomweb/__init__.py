"""DICOMweb (PS3.18): QIDO-RS, WADO-RS, WADO-URI and STOW-RS."""

import forum.moved  # noqa: F401 (Importing it makes the old import paths work.)
