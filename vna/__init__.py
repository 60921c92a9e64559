"""Offloading files to a vendor-neutral archive, and fetching them back."""

import forum.moved  # noqa: F401 (Importing it makes the old import paths work.)
