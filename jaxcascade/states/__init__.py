"""From the Green's function to what happens to photons and Gaussian states."""
