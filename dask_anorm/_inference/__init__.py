"""Maximisers and samplers. Knows small matrices and what to ask of the engine."""
