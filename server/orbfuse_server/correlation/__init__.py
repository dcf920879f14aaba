"""The job that finds the objects of tracks with no label, or with a wrong one."""
