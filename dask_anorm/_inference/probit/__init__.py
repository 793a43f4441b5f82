"""Binary and ordinal data, as the intervals in which the cells of a latent array normal lie."""
