"""CSV, workbooks, GeoJSON and data frames, as tables of raw cells that know their places."""
