"""Files that are read as they are: instances of numbers, and solutions. Begin at `reading.py`."""
