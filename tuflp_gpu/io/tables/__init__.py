"""A planner's own tables: CSV files, workbooks and data frames. Needs the ``tables`` extra."""
