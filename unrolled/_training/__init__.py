"""Training the networks on files, as `proxtorch train` does."""
