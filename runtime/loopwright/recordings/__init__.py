"""Reading a log or an export as time, output and PV. Errors and warnings name the flags of `loopwright identify`."""
