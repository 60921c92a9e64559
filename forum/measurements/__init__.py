"""The numbers in eye measurements, and how they change."""
