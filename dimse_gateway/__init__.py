"""The DICOM network protocol: associations, the services that run on them, and our calls to other nodes."""

import forum.moved  # noqa: F401 (Importing it makes the old import paths work.)
