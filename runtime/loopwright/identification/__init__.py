"""A model and gains from a recorded test or trend. Errors and warnings name the flags of `loopwright identify`."""
