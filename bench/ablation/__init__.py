"""Switches off each optional mechanism in turn, and measures what is lost."""
