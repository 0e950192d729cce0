"""The adversary that follows each polish: it searches the detector level for what the fit has left."""
