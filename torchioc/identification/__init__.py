"""What the log shows: the law, the motion and g, each with its error."""
