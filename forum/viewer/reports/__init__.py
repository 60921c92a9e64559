"""Makes a report from chosen images, values and a comment, and files it in the record."""
