"""Names and remedies, as messages spell them."""
