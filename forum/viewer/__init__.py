"""The patient directory and the patient record."""
