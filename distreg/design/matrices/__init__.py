"""Design matrices in each way that they are stored: dense, sparse, codes, by class."""
