"""The problems and the entrants of `limits_suite.py`."""
