"""Orders, the pages and API that make them, and the worklist that instruments read."""
