"""An isotropic background beside the links and the Galaxy, in one posterior."""
