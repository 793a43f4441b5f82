"""The array t model: each independent replicate is normal, over a random scale of its own."""
