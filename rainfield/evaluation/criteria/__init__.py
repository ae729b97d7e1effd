"""Information criteria: WAIC, PSIS-LOO, DIC and PMCC."""
