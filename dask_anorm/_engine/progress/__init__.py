"""How far long work has come, and stopping it."""
