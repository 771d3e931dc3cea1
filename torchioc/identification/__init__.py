"""What the log shows: the policy, the motion and g, each with its error."""
