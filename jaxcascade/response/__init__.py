"""What small errors and weak noise cost, to second order and with no sampling."""
