"""Factor analysis of one mode's scatter, which the structure `Factor` is updated by."""
