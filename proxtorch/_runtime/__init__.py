"""What a call may do where it runs: on which back end and threads, and with which tensors."""
