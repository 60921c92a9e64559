"""The bridge to the EMR: HL7 version 2 over MLLP."""
