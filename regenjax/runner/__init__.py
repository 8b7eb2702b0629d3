"""Running any number of cycles or ensembles from the host, on every core."""
