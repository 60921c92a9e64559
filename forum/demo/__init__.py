"""A synthetic eye clinic, for `forum demo`. Every person, picture and number in it is made up."""
