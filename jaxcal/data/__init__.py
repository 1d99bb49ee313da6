"""Field data, simulator runs, replicates and tables."""
