"""Saved fits and checkpoints. `schema` names what they hold, and `older` reads the rest."""
