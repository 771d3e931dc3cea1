"""One reader for each format. All give `Contents`, and `detection` chooses among them."""
