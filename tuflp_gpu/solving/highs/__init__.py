"""All use of HiGHS: a `Programme` is built, and a `Session` solves it in one of the `Processes`."""
