"""Why a strong grant has failed: the one search among its neighbours, by DMRS and by CRC."""
