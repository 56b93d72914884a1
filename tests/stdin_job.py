"""A job for a child process. That imports it in a thread, where conftest.py would fail."""

import os


def read_stdin(send):
    return os.read(0, 1)
