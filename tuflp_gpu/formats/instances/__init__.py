"""Instances as files of numbers, one module per format."""
