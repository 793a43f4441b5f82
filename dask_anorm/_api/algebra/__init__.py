"""Tucker products, Gram matrices and unfoldings."""
