"""A fit as text, and as files for other programs."""
