"""The public functions: files in, one job, a result out."""
