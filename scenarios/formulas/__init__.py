"""The formula language of scenario files."""
