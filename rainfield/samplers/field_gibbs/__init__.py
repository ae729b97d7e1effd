"""A Gibbs step for the fields that have no Fourier form: the CARs and the separable process."""
