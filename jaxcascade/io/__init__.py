"""Files and lab units."""
