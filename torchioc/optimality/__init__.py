"""Which problem the expert solved: equations that are linear in (R, W_V, W_Q), and their solutions."""
