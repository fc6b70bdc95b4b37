"""The engine's steps in plain NumPy. Each kernel of `native` is tested against its twin here."""
