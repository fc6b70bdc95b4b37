"""The channel coding of TS 38.212."""
