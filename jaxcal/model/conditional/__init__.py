"""What follows exactly from the field data, given one value of the parameters."""
