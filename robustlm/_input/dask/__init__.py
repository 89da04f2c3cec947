"""Dask collections, read one partition at a time. Only Dask input imports this folder."""
