"""Data that Dask holds. These modules are imported only when a Dask collection arrives."""
