"""The JSON, npz and tensor codecs, for the server and the client alike."""
