"""Results and solutions as files, one module per format."""
