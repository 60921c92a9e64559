"""The pages of the patient directory, the record and the viewer."""
