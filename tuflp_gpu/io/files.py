"""Where pickles of released versions look for FileError."""

from tuflp_gpu.support.files import FileError

__all__ = ["FileError"]
