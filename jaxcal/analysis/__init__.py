"""Studies built on calibration: sensitivity, model comparison and simulation-based calibration."""
