"""The array normal model for labelled arrays larger than memory."""
