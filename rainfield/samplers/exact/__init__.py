"""The exact sampler of a Gaussian field on a periodic grid."""
