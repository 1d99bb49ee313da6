"""What every other package stands on: errors, checks, arrays, keys, precision, files, compiling and parallel maps."""
