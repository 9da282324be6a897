"""A ball and annuli in latent space, each with an envelope that is a power of the radius."""
