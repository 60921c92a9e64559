"""Orders, the pages and API that make them, and the worklist that instruments read."""

import forum.moved  # noqa: F401 (Importing it makes the old import paths work.)
