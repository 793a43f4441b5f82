"""One file for each format that users bring."""
