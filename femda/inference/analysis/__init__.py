"""From the prior and the readings to the posterior, for independent frames and for a series."""
