"""Greeks, scenarios, exposure, and values along price histories."""
