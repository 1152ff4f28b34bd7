"""The ways in which a sparse tensor's nonzeros are stored for MTTKRP."""
