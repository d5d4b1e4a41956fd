"""Running tasks: inline, or durably in a work directory, here or on Dask. Nothing here knows of joins."""
