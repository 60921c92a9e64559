"""The core of Forum Archive, and the settings, URLs and command of the whole project."""

import forum.moved  # noqa: F401 (Importing it makes the old import paths work.)

__version__ = "0.1.0"
