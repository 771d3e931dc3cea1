"""σ_V, σ_Q and σ_g as modules behind one contract."""
