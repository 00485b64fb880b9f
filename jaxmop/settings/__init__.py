"""Units, the schema and its rules; from settings to a system."""
