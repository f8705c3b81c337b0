"""What `jaxcascade check` finds out about an installation."""
