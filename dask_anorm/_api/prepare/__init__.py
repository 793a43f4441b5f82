"""Reshaping and rechunking data before a fit."""
