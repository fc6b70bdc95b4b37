"""From a 5G NR recording to transport blocks."""
