"""This package reads Dask collections one partition at a time. It is imported only when the input is Dask's."""
