"""The mathematics of Gaussian processes, which emulators and discrepancies share."""
