"""PyMC distributions for rain: latent fields, and the ways instruments read them."""
