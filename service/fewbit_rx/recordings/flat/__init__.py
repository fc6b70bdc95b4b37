"""Recordings of flat blocks: from array files or streams, through `receive`, to a result."""
