"""Where work runs: in local processes or on Dask, for the commands and the server alike."""
