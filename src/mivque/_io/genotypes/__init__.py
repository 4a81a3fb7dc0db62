"""Reading genotypes: one format a file, each giving `Calls`. `read.py` tells the formats apart."""
