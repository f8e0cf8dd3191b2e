"""The mathematics that a user states: problem, driver, law and settings."""
