"""The command line: one module per command, and all that uses rich."""
