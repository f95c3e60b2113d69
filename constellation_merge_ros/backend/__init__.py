"""The estimate: iSAM2 over the active local maps, and the small graph that joins all of them."""
