"""What every array must be, whatever its source."""
