"""From the bytes of a message to stored tracks and priors, each tied to its object."""
