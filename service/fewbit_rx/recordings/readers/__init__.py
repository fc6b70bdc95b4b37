"""Files of named variables, and pilot files, as people's tools write them."""
