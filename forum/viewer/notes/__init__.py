"""The pages and fragments on which notes, treatments, values and reviews are written."""
