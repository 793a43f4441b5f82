"""`ArrayNormal`: densities, draws, conditioning and imputation."""
