"""Weights, penalties and missing values, each brought down to plain problems."""
